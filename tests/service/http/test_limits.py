"""Requests that cost far more than their size says, and what others notice of them."""

import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import httpx
import msgpack
import pytest

from rollwatch.decision.session import Session
from rollwatch.errors import InputError
from rollwatch.service import workload
from rollwatch.service.http import executors
from rollwatch.service.http.bodies import SMALL_BYTES
from rollwatch.service.http.parser import Parser
from rollwatch.store import deployments
from tests.support.servers import answers, free_port, running, wait_for
from tests.support.service_traffic import (
    START,
    begin,
    made_up,
    ok,
    opening,
    outcome_of,
    points,
    read,
    send,
)

GOOD = made_up()


def sparse(series, back=0):
    start = START - 60 * back
    history = [
        {"service": "shop", "metric": f"m{at}", "start": start, "values": [1] * bool(back)}
        for at in range(series)
    ]
    return {"services": ["shop"], "start": START, "step_seconds": 60, "history": history}


def step_of(series, at):
    point = {"service": "shop", "timestamp": START + 60 * at, "value": 1}
    return {"points": [point | {"metric": f"m{row}"} for row in range(series)]}


def test_by_default_small_bodies_that_span_gigabytes_are_refused(replica):
    client = replica()
    back = client.put("/v1/deployments/d", json=sparse(1000, back=19_000))
    ok(client.put("/v1/deployments/d", json=sparse(1000)))
    ahead = client.post("/v1/deployments/d/observations", json=step_of(1000, 10_000))
    for refusal in (back, ahead):
        assert refusal.status_code == 422 and "service.limits.points" in refusal.text
    assert read(client, "d")["steps"] == 0


def test_a_live_point_counts_five_times(replica):
    client = replica(service={"limits": {"points": 2 * (30 + 5 * 10)}})
    ok(client.put("/v1/deployments/d", json=sparse(2, back=30)))
    ok(client.post("/v1/deployments/d/observations", json=step_of(2, 9)))
    assert client.post("/v1/deployments/d/observations", json=step_of(2, 10)).status_code == 422


def test_heavy_steps_take_turns_and_hold_up_no_other_rollout(replica, monkeypatch):
    client, ids = replica(), [f"heavy-{at}" for at in range(executors.THREADS + 1)]
    monkeypatch.setattr(executors, "HUGE_QUEUE", len(ids))
    for id in (*ids, "extra"):
        ok(client.put(f"/v1/deployments/{id}", json=sparse(20)))
    begin(replica(), "uncached", GOOD)
    begin(client, "cached", GOOD)
    judging, release, update = [], threading.Event(), Session.update

    def held_up(session, live, *rest):
        if live.shape[1] > 1000:
            judging.append(session)
            assert release.wait(60)
        return update(session, live, *rest)

    def far_ahead(id):
        return client.post(f"/v1/deployments/{id}/observations", json=step_of(20, 6500))

    monkeypatch.setattr(Session, "update", held_up)
    with ThreadPoolExecutor(len(ids)) as clients:
        try:
            heavy = clients.map(far_ahead, ids)
            lane = client.app.state.executors._huge
            wait_for(lambda: judging and lane.queued == len(ids), "the queue", 30)
            assert [send(client, id, points(GOOD))["steps"] for id in ("cached", "uncached")] == [
                12
            ] * 2
            assert begin(client, "new", GOOD)["state"] == "open"
            assert far_ahead("extra").status_code == 429
            assert len(judging) == 1
        finally:
            release.set()
        assert [ok(one)["steps"] for one in heavy] == [1] * len(ids)
    assert read(client, "extra")["steps"] == 0


def test_large_work_waits_for_large_work_on_any_thread_and_light_work_does_not():
    inside, release, order = threading.Event(), threading.Event(), []

    def work(name, size):
        workload.claim(size)
        if name == "first":
            inside.set()
            assert release.wait(60)
        order.append(name)

    def run(*given):
        return threads.submit(workload.in_turn, lambda: work(*given))

    with ThreadPoolExecutor(3) as threads:
        run("first", workload.ORDINARY + 1)
        assert inside.wait(60)
        second = run("second", workload.ORDINARY + 1)
        run("ordinary", workload.ORDINARY).result(60)
        with pytest.raises(TimeoutError):
            second.result(0.05)
        release.set()
    assert order == ["ordinary", "first", "second"]


def test_large_bodies_get_the_answers_of_small_ones(replica):
    client, bad, padding = replica(), made_up(faulty=True), " " * SMALL_BYTES
    begin(client, "small", bad)
    expected = send(client, "small", points(bad))
    ok(client.put("/v1/deployments/large", content=json.dumps(opening(bad)) + padding))
    path, body = "/v1/deployments/large/observations", json.dumps({"points": points(bad)})
    said = ok(client.post(path, content=body + padding))
    assert outcome_of(said) == outcome_of(expected) and said["verdict"] == "rollback"
    assert said["written_by"] == expected["written_by"]
    wrong = body.replace('"value"', '"worth"')
    refusal = client.post(path, content=wrong + padding)
    assert (refusal.status_code, refusal.text) == (422, client.post(path, content=wrong).text)
    wordy = opening(bad, metadata={str(at): "x" * 10_000 for at in range(60)})
    assert "500000 characters" in client.put("/v1/deployments/wordy", json=wordy).text


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux caps a process's memory")
def test_a_body_that_outgrows_its_parser_is_refused_and_the_next_is_read():
    maps = 4_000_000
    with closing(Parser(maps)) as parser:
        with pytest.raises(InputError, match="too many parts"):
            parser.parse(msgpack.unpackb, b"\xdd" + maps.to_bytes(4, "big") + b"\x80" * maps)
        assert parser.parse(msgpack.unpackb, b"\x91\x80") == [{}]


def test_a_history_counts_as_it_is_stored(replica):
    client, body = replica(service={"limits": {"body_megabytes": 0.01}}), sparse(1, back=1251)
    body["history"][0]["values"] = [1] * 1251
    assert "1251 values are more than" in client.put("/v1/deployments/d", json=body).text
    body["history"][0]["values"].pop()
    ok(client.put("/v1/deployments/d", json=body))


@pytest.mark.parametrize(
    "path", ["/v1/argo/measure", "/v1/flagger/event", "/v1/deployments/d/finish", "/console/login"]
)
def test_a_route_that_takes_no_series_takes_no_large_body(replica, path):
    form = {"Content-Type": "application/x-www-form-urlencoded"} if "login" in path else {}
    assert replica().post(path, content=b" " * (SMALL_BYTES + 1), headers=form).status_code == 413


def test_corrections_are_replayed_a_portion_at_a_time(replica, monkeypatch):
    monkeypatch.setattr(deployments, "PORTION_BYTES", 2000)
    client, bad = replica(), made_up(faulty=True)
    begin(client, "d", GOOD)
    for seed in range(6):
        last = send(client, "d", points(made_up(seed=seed)))
    engine = client.app.state.engine
    portions = [len(one) for one in deployments.points(engine.database, engine.find("d"))]
    assert sum(portions) == 6 * GOOD.live.size and max(portions) <= 3 * GOOD.live.size
    assert outcome_of(send(replica(), "d", [])) == outcome_of(last)
    assert send(replica(), "d", points(bad))["verdict"] == "rollback"


STUCK = """
import sys, time
from rollwatch.service import server
from rollwatch.service.deployments.engine import Engine
from rollwatch.settings import Settings
server.SHUTDOWN_SECONDS = server.THREAD_SECONDS = 0.2
Engine.open = lambda *_, **__: print("busy", flush=True) or time.sleep(600)
server.serve(Settings(home=sys.argv[1]), "127.0.0.1", int(sys.argv[2]))
"""


def test_sigterm_ends_a_service_whose_thread_is_still_busy(tmp_path):
    port = free_port()
    url, command = (
        f"http://127.0.0.1:{port}",
        [sys.executable, "-c", STUCK, tmp_path / "home", port],
    )
    with ThreadPoolExecutor(1) as client, running(command, tmp_path / "log") as server:
        wait_for(lambda: answers(f"{url}/readyz"), "the service", 120, [server])
        client.submit(httpx.put, f"{url}/v1/deployments/d", json=sparse(1), timeout=60)
        wait_for(lambda: "busy" in server.log.read_text(), "the opening", 60, [server])
        server.process.terminate()
        assert server.process.wait(30) == 1
    assert "with work still under way" in server.log.read_text()
