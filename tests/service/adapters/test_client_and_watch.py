"""The Python client and `rollwatch watch`, against the service."""

import json
import math
import time
from datetime import UTC, datetime

import httpx
import numpy as np
import pytest

from rollwatch.cli.main import main
from rollwatch.client import Client, History, LogLine, Point, Steps, UnknownDeploymentError
from rollwatch.errors import ConflictError, InputError, UnavailableError
from tests.support.prometheus_fixtures import QuietHandler, http_server
from tests.support.servers import free_port

TOKEN = "a-token-with-every-role"
START = 1_772_409_600


@pytest.fixture
def url(replica, stub_prometheus, monkeypatch):
    """The app in this process, behind a real socket."""
    stub_prometheus.value = lambda query, time: 100 + math.sin(time)
    app = replica(
        prometheus={"url": stub_prometheus.url, "metrics": {"latency_ms": 'l{pod=~"$pods"}'}},
        service={"tokens": {"ci": {"token": TOKEN, "roles": ["score", "label", "promote"]}}},
    )

    class Relay(QuietHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            answer = app.request(self.command, self.path, content=body, headers=dict(self.headers))
            self.reply(answer.status_code, answer.content)

        do_GET = do_PUT = do_POST = relay

    monkeypatch.setenv("ROLLWATCH_TOKEN", TOKEN)
    with http_server(Relay) as address:
        monkeypatch.setenv("ROLLWATCH_URL", address)
        yield address


@pytest.fixture
def client(url):
    with Client(url, TOKEN) as client:
        yield client


def push(client, deployment_id, latencies, metric="latency_ms"):
    past = [*(100 + np.sin(np.arange(299, dtype=np.float32))), math.nan]
    history = [History("cart", metric, START - 300 * 60, past)]
    client.open(deployment_id, ["cart"], datetime.fromtimestamp(START, UTC), 60, history=history)
    points = [Point("cart", metric, START + 60 * n, each) for n, each in enumerate(latencies)]
    return client.observe(deployment_id, points)


def enforce(url):
    body = {"scope": "fleet", "mode": "enforce", "reason": "test"}
    headers = {"Authorization": f"Bearer {TOKEN}"}
    httpx.put(f"{url}/v1/modes", json=body, headers=headers).raise_for_status()


def watch(deployment_id, *more):
    return main(["watch", deployment_id, "--interval", "0.05", *more])


def test_a_deployment_from_opening_to_label(client):
    name = "eu/cart #7?100%/../é"
    verdict = push(client, name, [10_000] * 8)
    assert (verdict.deployment_id, verdict.verdict, verdict.action) == (name, "rollback", "pass")
    assert verdict.evidence[0]["metric"] == "latency_ms"
    assert client.verdict(name) == verdict
    client.label(name, "on-call", 3)
    assert client.finish(name, "rolled_back").state == "finished"
    with pytest.raises(ConflictError, match="has finished"):
        client.finish(name, "succeeded")


def test_many_deployments_are_fed_at_once_and_each_has_its_own_answer(client):
    times = START + 60 * np.arange(8)
    latencies = {"slow": 10_000, "sound": 100, "closed": 100}
    for id in latencies:
        push(client, id, [])
    client.finish("closed")
    values = {id: np.array([[ms]] * 7 + [[np.nan]]) for id, ms in latencies.items()}
    said = client.observe_many(
        Steps(id, "cart", ["latency_ms"], times, own)
        for id, own in (values | {"unknown": values["sound"]}).items()
    )
    assert (said["slow"].verdict, said["slow"].steps) == ("rollback", 7)
    assert said["sound"].reason == client.verdict("sound").reason
    assert type(said["closed"]) is ConflictError and type(said["unknown"]) is UnknownDeploymentError


def test_refusals_have_their_types(client, url):
    with pytest.raises(UnknownDeploymentError, match="no deployment 'nothing'"):
        client.verdict("nothing")
    with pytest.raises(InputError, match="no zone"):
        client.open("a", ["cart"], datetime.fromisoformat("2026-03-02"), 60)
    with Client(url, "wrong") as stranger, pytest.raises(InputError, match="401"):
        stranger.verdict("nothing")
    nobody = Client(f"http://user:secret@127.0.0.1:{free_port()}", retries=0)
    with nobody, pytest.raises(UnavailableError, match=r"at http://127.0.0.1:\d+ cannot be"):
        nobody.verdict("nothing")


def test_the_client_tries_again_after_5xx(stub_prometheus):
    stub_prometheus.script = [(503, b""), (200, {})]
    with Client(stub_prometheus.url) as client:
        client.label("a", "on-call", 0)
    assert len(stub_prometheus.requests) == 2


def test_watch_exits_by_the_verdict_once_it_is_enforced(client, url, capsys):
    cases = {"sound": [100] * 10, "slow": [10_000] * 8, "young": [100] * 5, "silent": []}
    for name, latencies in cases.items():
        push(client, name, latencies)
    assert [watch(name, "--timeout", "0.1") for name in cases] == [0, 0, 0, 0]
    assert "Observing only. The verdict is rollback." in capsys.readouterr().out
    enforce(url)
    assert [watch(name, "--timeout", "0.1", "--finish") for name in cases] == [0, 1, 3, 3]
    out = capsys.readouterr().out
    assert "latency_ms" in out and "told your CI job to roll this release back" in out
    states = [client.verdict(name).state for name in cases]
    assert states == ["finished", "finished", "open", "open"]


def test_watch_holds_a_suspected_leak_and_passes_a_plateau_with_a_warning(client, url, capsys):
    enforce(url)
    push(client, "leak", 100 + 2.0 * np.arange(11), "memory_mb")
    push(client, "plateau", np.minimum(100 + 6.0 * np.arange(16), 118), "memory_mb")
    assert watch("leak", "--timeout", "0.1") == 3
    assert "may be a leak" in capsys.readouterr().out
    assert watch("plateau", "--timeout", "0.1") == 0
    assert "Warning: cart memory_mb is 118" in capsys.readouterr().out


def test_watch_opens_a_deployment_on_prometheus(url, stub_prometheus, capsys):
    enforce(url)
    opening = ["--service", "cart.shop", "--start", str(int(time.time()) - 1200)]
    assert watch("build-7", *opening, "--scope", "revision=6c8b5f94d7", "--json") == 0
    assert json.loads(capsys.readouterr().out)["verdict"] == "healthy"
    assert "cart-6c8b5f94d7-" in stub_prometheus.requests[-1][0]["query"]


def test_watch_never_passes_what_it_cannot_see(url, capsys):
    assert watch("nothing") == 2
    assert "pass --service" in capsys.readouterr().err
    assert watch("nothing", "--url", f"http://127.0.0.1:{free_port()}", "--timeout", "0.2") == 3


def test_the_client_sends_log_lines(url):
    def each_minute(text, minutes):
        at = [datetime.fromtimestamp(START + 60 * one, UTC) for one in minutes]
        return [LogLine("shop", one, text, "shop-1", "error") for one in at for _ in range(3)]

    with Client(url, TOKEN) as client:
        client.open(
            "a", ["shop"], START, 60, history=[History("shop", "ms", START - 600, [9] * 10)]
        )
        client.observe("a", [Point("shop", "ms", START + 60 * step, 9) for step in range(8)])
        client.observe_logs("a", history=each_minute("slow", [-1]), history_start=START - 3600)
        verdict = client.observe_logs("a", each_minute("no disk \udc80", range(8)))
    assert (verdict.verdict, verdict.log_samples[0]["line"]) == ("rollback", "no disk ?")
