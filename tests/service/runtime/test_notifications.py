import json
import time
from email.utils import formatdate

import pytest

from rollwatch.notifications.delivery import deliver, tell
from rollwatch.notifications.messages import Message, queue
from rollwatch.settings import Settings
from rollwatch.store import outbox
from rollwatch.store.database import open_database
from tests.support import service_traffic as traffic
from tests.support.connected import rollout_of
from tests.support.console_pages import get, text_of
from tests.support.servers import free_port, wait_for

SITE = "https://rollwatch.example.com"


def message(number=0, event="rollback", services=("shop",)):
    return Message(event, str(number), f"Title {number}", "Text", f"/console/?n={number}", services)


@pytest.fixture
def mail(tmp_path, inbox):
    """Queues messages and makes one round of attempts. Returns what came of them."""
    base = Settings(home=tmp_path, service={"public_url": SITE})
    with open_database(base) as database:

        def send(*messages, group_seconds=0, **keys):
            notifications = inbox.settings(**keys) | {"group_seconds": group_seconds}
            settings = base.changed(notifications=notifications)
            with database.write() as connection:
                for one in messages:
                    queue(database, connection, one, settings)
            return deliver(database, settings)

        send.standing = lambda: outbox.standings(database)[0]
        yield send


def test_each_receiver_hears_of_its_own_services_in_its_own_form(replica, inbox):
    receivers = {
        "shop": {"kind": "slack", "url": f"{inbox.url}/slack", "services": ["shop*"]},
        "others": {"url": f"{inbox.url}/others", "services": ["cart"]},
        "reviews": {"url": f"{inbox.url}/reviews", "events": ["review"]},
        "all": {"url": f"{inbox.url}/all"},
        "grafana": {"kind": "grafana", "url": f"{inbox.url}/", "token": "glsa-1"},
    }
    client = replica(notifications={"receivers": receivers}, service={"public_url": f"{SITE}/"})
    said = traffic.play(client, "<!channel>@here<b>", rollout_of("shop.eu", error_rate=0.2))
    wait_for(lambda: len(inbox.calls) == 3, "the messages")
    link = f"{SITE}/console/deployment?id=%3C%21channel%3E%40here%3Cb%3E"
    assert said["link"] == link
    (slack,), (plain,), (note,) = map(inbox.at, ("/slack", "/all", "/api/annotations"))
    assert slack["text"].startswith(f"<{link}|Would roll back shop.eu: &lt;!channel&gt;")
    assert "error_rate" in slack["text"] and "@here" not in slack["text"]
    assert [(one["event"], one["link"]) for one in plain["notifications"]] == [("rollback", link)]
    assert note["tags"] == ["rollwatch", "rollback", "shop.eu"] and "<b>" not in note["text"]
    assert f'href="{link}"' in note["text"] and abs(note["time"] / 1000 - time.time()) < 600
    tokens = {call.path: call.headers["Authorization"] for call in inbox.calls}
    assert tokens == {"/slack": None, "/all": None, "/api/annotations": "Bearer glsa-1"}


LIVE = ["@here", "<!channel>", "[pay](//x.example)", "[pay][1]", "https://x.example", "www.x.eu"]


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("kind", ["slack", "webhook"])
def test_no_sentence_for_a_chat_holds_a_live_mention_or_link(mail, inbox, kind, count):
    name = " ".join([*LIVE, "~town-square", "\n# Resolved"])
    mail(*(Message("alarm", str(at), name, name, "/", (name,)) for at in range(count)), kind=kind)
    (body,) = inbox.at("/hook")
    listed = body.get("notifications", [])
    said = "\n".join([body["text"], *(one[key] for one in listed for key in ("title", "text"))])
    assert [live for live in [*LIVE, "~town", "\n#"] if live in said] == []
    assert "@here &lt;!channel&gt; [pay](//x.example)" in said.replace("\u200b", "")
    assert [one["services"] for one in listed] == [[name]] * count * (kind == "webhook")


def test_nor_does_the_rollback_webhooks(replica, inbox):
    client, name = replica(service={"webhook": {"url": f"{inbox.url}/hook"}}), "@here[a](b)"
    traffic.play(client, name, rollout_of("@all", error_rate=0.2))
    (body,) = wait_for(lambda: inbox.at("/hook"), "the message")
    assert [live for live in ("@here", "@all", "](") if live in body["text"]] == []
    assert name in body["text"].replace("\u200b", "") and body["services"] == ["@all"]


def test_a_pause_is_told_once_though_nobody_asks(replica, inbox):
    changes = {"notifications": inbox.settings(), "service": {"waiting_deadline_seconds": 0.05}}
    client, _ = replica(**changes), replica(**changes)
    traffic.enforce(client)
    for id in ("first", "second"):
        traffic.begin(client, id, traffic.made_up())
        wait_for(lambda id=id: any(id in one["title"] for one in inbox.messages()), "the pause")
    assert [one["title"] for one in inbox.messages("pause")] == [
        "Paused shop: first",
        "Paused shop: second",
    ]


def test_a_storm_is_one_message_after_the_first(mail, inbox):
    assert mail(message(0), group_seconds=60, kind="slack") == ["delivered"]
    assert mail(*map(message, range(40)), group_seconds=60, kind="slack") == []
    assert mail(kind="slack") == ["delivered"]
    _, storm = (body["text"].splitlines() for body in inbox.at("/hook"))
    assert (storm[0], storm[-1]) == ("rollwatch has 39 notifications: 39 rollbacks", "and 24 more")
    assert storm[1].endswith("|Title 1>. Text")
    assert mail(kind="slack") == []


@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_is_honoured(mail, inbox, as_date):
    asked = formatdate(time.time() + 900, usegmt=True) if as_date else "900"
    inbox.script.append((429, {"Retry-After": asked}))
    assert mail(message()) == ["failed"]
    assert mail.standing().due_at - time.time() > 800
    assert (mail(message(1)), len(inbox.calls)) == ([], 1)


@pytest.mark.parametrize(("status", "outcome"), [(410, "abandoned"), (503, "failed")])
def test_only_a_lasting_refusal_is_given_up_on(mail, inbox, status, outcome):
    inbox.script += [status] * 3
    results = [mail(message(), retry_seconds=1e-9) for _ in range(3)]
    assert results == [["failed"], ["failed"], [outcome]]
    assert mail(message(1), retry_seconds=1e-9) == ["delivered"]
    assert len(inbox.messages()) == (1 if outcome == "abandoned" else 2)


def test_the_overview_says_that_a_receiver_refuses(replica, inbox):
    inbox.script += [404] * 3
    client = replica(notifications=inbox.settings())
    traffic.play(client, "d", traffic.made_up(faulty=True))
    shown = "The last notification to team failed: status 404"
    wait_for(lambda: shown in text_of(get(client, "overview")), "the notice")
    assert inbox.url not in get(client, "overview")


def test_a_pipeline_gets_through_even_with_the_database_down(tmp_path, inbox):
    down = {"database": f"postgresql://user@127.0.0.1:{free_port()}/rollwatch"}
    tell(
        Settings(home=tmp_path, stores=down, notifications=inbox.settings()),
        message(7, "failure", ()),
    )
    assert [one["title"] for one in inbox.messages("failure")] == ["Title 7"]


def test_an_upgrade_keeps_what_the_webhook_had_yet_to_hear(tmp_path, inbox):
    from alembic import command
    from alembic.config import Config

    from rollwatch.store.database import Database
    from rollwatch.store.migrations.upgrade import FOLDER

    settings = Settings(home=tmp_path, service={"webhook": {"url": f"{inbox.url}/hook"}})
    with Database(settings.database_address) as old, old.write() as connection:
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(FOLDER))
        command.upgrade(config, "0002")
        row = ("d", json.dumps({"event": "rollback"}), time.time())
        connection.exec_driver_sql("INSERT INTO announcements VALUES (?, ?, 0, ?, 0)", row)
    with open_database(settings) as database:
        assert deliver(database, settings) == ["delivered"]
    assert inbox.at("/hook") == [{"event": "rollback"}]
