"""Deployments and watches whose points come from Prometheus."""

import math
import time

import pytest

from tests.support.servers import wait_for
from tests.support.service_traffic import enforce, ok, read


def wavy(query, time):
    return 100 + 3 * math.sin(time * time)


@pytest.fixture
def prometheus(stub_prometheus):
    stub_prometheus.value = wavy
    metrics = {"latency_ms": {"query": "whole", "live": 'new{revision="$revision"}'}}
    stub_prometheus.settings = {
        "url": stub_prometheus.url,
        "metrics": metrics,
        "settle_seconds": 0,
        "history_days": 0.005,
        "retries": 0,
    }
    return stub_prometheus


def open_polled(client, id, seconds_ago=10, **extra):
    start = int(time.time()) - seconds_ago
    body = {"services": ["shop"], "start": start, "step_seconds": 1, **extra}
    return ok(client.put(f"/v1/deployments/{id}", json=body))


def wait_until(client, id, **wanted):
    def reached():
        verdict = read(client, id)
        return wanted.items() <= verdict.items() and verdict

    return wait_for(reached, str(wanted))


def test_prometheus_supplies_history_and_the_new_pods_points(replica, prometheus):
    prometheus.value = lambda query, time: wavy(query, time) * (50 if '"bad"' in query else 1)
    client = replica(prometheus=prometheus.settings)
    for revision in ("good", "bad"):
        open_polled(client, revision, scope={"revision": revision})
    assert wait_until(client, "bad", verdict="rollback")["evidence"][0]["metric"] == "latency_ms"
    steps = wait_until(client, "good", verdict="healthy")["steps"]
    wait_for(lambda: read(client, "good")["steps"] > steps, "the next poll")
    assert client.post("/v1/deployments/good/observations", json={"points": []}).status_code == 409


def test_an_outage_holds_the_rollout_and_does_not_run_down_the_deadline(replica, prometheus):
    service = {"on_deadline": "rollback", "waiting_deadline_seconds": 1, "stale_seconds": 60}
    client = replica(prometheus=prometheus.settings, service=service)
    enforce(client)
    open_polled(client, "running")
    wait_until(client, "running", verdict="healthy")
    prometheus.down = True
    open_polled(client, "new")
    for id in ("running", "new"):
        assert "Prometheus cannot be read" in wait_until(client, id, outage=True)["reason"]
    past_the_deadline = time.time() + 2
    while time.time() < past_the_deadline:
        for id in ("running", "new"):
            assert {"verdict": "waiting", "action": "wait"}.items() <= read(client, id).items()
        time.sleep(0.2)
    prometheus.down = False
    for id in ("running", "new"):
        assert wait_until(client, id, outage=False)["verdict"] == "healthy"


def test_empty_answers_do_run_down_the_deadline(replica, prometheus):
    prometheus.value = lambda query, time: None if "new" in query else wavy(query, time)
    client = replica(prometheus=prometheus.settings, service={"waiting_deadline_seconds": 0.5})
    enforce(client)
    open_polled(client, "d", scope={"revision": "7"})
    assert wait_until(client, "d", action="pause")["verdict"] == "waiting"


def test_two_replicas_never_make_the_same_poll(replica, prometheus):
    prometheus.value = lambda query, time: None
    first, second = (replica(prometheus=prometheus.settings) for _ in range(2))
    open_polled(first, "d", scope={"revision": "7"})
    wait_for(lambda: len(prometheus.requests) >= 4, "three polls")
    polls = [form["end"] for form, _ in prometheus.requests if form["query"] != "whole"]
    assert len(polls) == len(set(polls))
    assert read(second, "d")["verdict"] == "waiting"


def test_a_watched_service_is_polled(replica, home, prometheus):
    client = replica(home.settings, prometheus=prometheus.settings | {"history_days": 0.2})
    ok(client.put("/v1/services/shop/watch", json={"step_seconds": 60}))
    wait_for(lambda: ok(client.get("/v1/services/shop/watch"))["status"] == "normal", "a score")
