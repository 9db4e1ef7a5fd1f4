import hmac
import json
from types import SimpleNamespace

import pytest

from rollwatch.store import outbox
from tests.support.prometheus_fixtures import QuietHandler, http_server
from tests.support.servers import wait_for
from tests.support.service_traffic import finish, made_up, play


@pytest.fixture
def receiver():
    heard = SimpleNamespace(statuses=[], calls=[])

    class Handler(QuietHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            status = heard.statuses.pop(0) if heard.statuses else 200
            heard.calls.append((status, self.headers, body))
            self.reply(status, b"")

    with http_server(Handler) as url:
        heard.webhook = {"url": url, "secret": "sign-me", "retry_seconds": 0.01}
        yield heard


def wait_until_all_is_sent(client):
    def is_empty():
        return not outbox.standings(client.app.state.engine.database, only_waiting=True)

    wait_for(is_empty, "the webhook")


def test_two_replicas_announce_a_rollback_once(replica, receiver):
    client, other = (replica(service={"webhook": receiver.webhook}) for _ in range(2))
    play(client, "good", made_up())
    verdict = play(client, "<!channel>", made_up(faulty=True))
    finish(other, "<!channel>", outcome="rolled_back")
    wait_until_all_is_sent(client)
    ((_, headers, body),) = receiver.calls
    told = json.loads(body)
    assert (told["event"], told["deployment_id"], told["mode"]) == (
        "rollback",
        "<!channel>",
        "observe",
    )
    assert told["evidence"] == verdict["evidence"]
    assert "&lt;!channel&gt;" in told["text"]
    assert (
        headers["X-Rollwatch-Signature"]
        == "sha256=" + hmac.new(b"sign-me", body, "sha256").hexdigest()
    )


def test_an_announcement_outlives_its_replica_and_the_receivers_failures(replica, receiver):
    never_sends = replica(service={"webhook": receiver.webhook, "refresh_seconds": 3600})
    play(never_sends, "d", made_up(faulty=True))
    assert receiver.calls == []
    receiver.statuses += [500, 302]
    wait_until_all_is_sent(replica(service={"webhook": receiver.webhook}))
    assert [status for status, _, _ in receiver.calls] == [500, 302, 200]
    assert len({headers["Idempotency-Key"] for _, headers, _ in receiver.calls}) == 1


def test_it_gives_up_in_the_end(replica, receiver):
    receiver.statuses += [500] * 5
    client = replica(service={"webhook": receiver.webhook | {"give_up_hours": 1e-12}})
    play(client, "d", made_up(faulty=True))
    wait_until_all_is_sent(client)
    assert len(receiver.calls) == 1
