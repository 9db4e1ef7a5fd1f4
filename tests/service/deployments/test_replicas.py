"""Memory is only a cache: kills, replicas and races change no score."""

import socket
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from numpy.testing import assert_array_equal

from rollwatch.settings import Settings
from rollwatch.store import feedback
from rollwatch.store.database import open_database
from rollwatch.store.deployments import find
from rollwatch.store.export import rollout_of
from tests.support.servers import wait_for
from tests.support.service_traffic import begin, made_up, ok, outcome_of, play, points, read, send


def drifting():
    rollout = made_up(steps=16)
    rollout.live[1, 3:] *= 1.04
    rollout.live[1, 12:] *= 50
    return rollout


def client_of(service):
    return httpx.Client(base_url=service.url, timeout=120, trust_env=False)


def outcomes(client, id, rollout, steps):
    every = range(rollout.live.shape[1])
    return [outcome_of(send(client, id, points(rollout, [at]))) for at in every[steps]]


def stepwise(client, id, rollout):
    begin(client, id, rollout)
    return outcomes(client, id, rollout, slice(None))


def test_kill_9_in_mid_rollout_loses_nothing(serve, home, judged):
    rollout, first = judged.bad, serve(home.home)
    with client_of(first) as client:
        undisturbed = stepwise(client, "undisturbed", rollout)
        begin(client, "d", rollout)
        last_chance = [each[0] for each in undisturbed].index("rollback")
        seen = outcomes(client, "d", rollout, slice(last_chance))
        ok(client.post("/v1/deployments/d/labels", json={"labeler": "ana", "score": 2}))
        first.kill()
    with client_of(serve(home.home)) as client:
        assert outcome_of(read(client, "d")) == seen[-1]
        seen += outcomes(client, "d", rollout, slice(last_chance, None))
        assert read(client, "d")["model_version"] == "1"
    assert seen == undisturbed
    with open_database(home.settings) as database:
        assert_array_equal(rollout_of(database, find(database, "d"), 60).live, rollout.live)
        assert [label.score for label in feedback.labels(database, "d")] == [2]


def test_two_replicas_on_postgresql_in_turn_and_then_one_killed(serve, tmp_path, postgres_url):
    rollout, env = drifting(), {"ROLLWATCH_STORES__DATABASE": postgres_url}
    services = [serve(tmp_path / name, env) for name in "ab"]
    with client_of(services[0]) as first, client_of(services[1]) as second:
        undisturbed = stepwise(first, "undisturbed", rollout)
        begin(second, "d", rollout)
        turns = [first, second] * 5 + [first]
        seen = [
            outcome_of(send(client, "d", points(rollout, [at]))) for at, client in enumerate(turns)
        ]
        ok(first.post("/v1/deployments/d/labels", json={"labeler": "ana", "score": 3}))
        services[0].kill()
        seen += outcomes(second, "d", rollout, slice(11, None))
    assert seen == undisturbed
    with open_database(Settings(stores={"database": postgres_url})) as database:
        assert_array_equal(rollout_of(database, find(database, "d"), 60).live, rollout.live)
        assert [label.score for label in feedback.labels(database, "d")] == [3]


@pytest.mark.parametrize("backend", ["sqlite", "postgresql"])
def test_replicas_that_race_for_one_deployment_lose_no_point(replica, request, backend):
    address = request.getfixturevalue("postgres_url") if backend == "postgresql" else None
    clients, rollout = [replica(stores={"database": address}) for _ in range(3)], made_up()
    expected = play(clients[0], "alone", rollout)
    with ThreadPoolExecutor(6) as threads:
        list(threads.map(lambda client: begin(client, "d", rollout), clients))
        turns = zip(clients * 12, points(rollout), strict=True)
        list(threads.map(lambda turn: send(turn[0], "d", [turn[1]]), turns))
    assert {outcome_of(read(client, "d")) for client in clients} == {outcome_of(expected)}
    engine = clients[0].app.state.engine
    assert_array_equal(rollout_of(engine.database, engine.find("d"), 60).live, rollout.live)


def test_a_cache_with_no_room_changes_no_score(replica):
    roomy, cramped = replica(), replica(service={"cache_megabytes": 1e-6})
    assert stepwise(cramped, "a", drifting()) == stepwise(roomy, "b", drifting())
    assert cramped.app.state.engine.sessions.cache.nbytes == 0


def test_promoting_and_reverting_under_load_fails_no_request(serve, home, add_challenger):
    add_challenger(home.settings)
    rollout, versions, stop = made_up(steps=4), [], []

    def load(worker):
        count = 0
        while not stop:
            count += 1
            versions.append(play(client, f"{worker}-{count}", rollout)["model_version"])

    with client_of(serve(home.home)) as client, ThreadPoolExecutor(4) as threads:
        workers = [threads.submit(load, worker) for worker in range(4)]

        def wait_for_version(version):
            versions.clear()
            wait_for(lambda: version in versions or any(w.done() for w in workers), "the load")

        try:
            wait_for_version("1")
            ok(client.post("/v1/models/model/2/promote", json={"reason": "test"}))
            wait_for_version("2")
            ok(client.post("/v1/models/model/revert", json={"reason": "test"}))
            wait_for_version("1")
        finally:
            stop.append(True)
        for worker in workers:
            worker.result()


def test_sigterm_lets_a_request_finish_and_the_log_holds_no_secret(serve, tmp_path):
    secret = "a-secret-of-some-length"
    service = serve(
        tmp_path / "home",
        {
            "ROLLWATCH_SERVICE__TOKENS__CI__TOKEN": secret,
            "ROLLWATCH_SERVICE__TOKENS__CI__ROLES": '["promote"]',
        },
    )
    with client_of(service) as client:
        assert client.get(f"/v1/deployments/d?token={secret}").status_code == 401
    body, address = b'{"mode": "enforce"}', ("127.0.0.1", httpx.URL(service.url).port)
    head = f"PUT /v1/modes HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {secret}\r\n"
    head += f"Expect: 100-continue\r\nContent-Length: {len(body)}\r\n\r\n"

    def has_stopped_listening():
        with socket.socket() as probe:
            return probe.connect_ex(address) != 0

    with socket.create_connection(address) as connection:
        connection.sendall(head.encode())
        assert b"100 Continue" in connection.recv(100)
        service.server.process.terminate()
        wait_for(has_stopped_listening, "the shutdown")
        connection.sendall(body)
        assert b"200 OK" in connection.recv(100)
    assert service.server.process.wait(120) == 0
    log = service.log()
    assert log[-1]["message"] == "Stopped"
    assert {"route": "/v1/deployments/{id}", "status": 401}.items() <= log[-2].items()
    assert secret not in str(log)
