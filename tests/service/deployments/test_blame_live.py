"""The service blames as a replay does, whichever rollout's points come first."""

import math
import random
import time

import pytest

from rollwatch.core.time import iso
from rollwatch.evaluation.scoring import score_deployments
from rollwatch.lake import revisions
from rollwatch.settings import Settings
from tests.support import service_traffic as traffic
from tests.support.canaries import between
from tests.support.connected import CHAIN, dataset_of, rollouts
from tests.support.servers import wait_for

FAILING = {"error_rate": 0.2}
PASSING = {"error_rate": between(0, 10, 0.2, 0)}
SLOW = {"latency_p99_ms": between(8, 99, 3)}


def begin_all(client, made):
    for name, one in made.items():
        traffic.begin(client, name, one)


def send(client, name, made, steps=None):
    return traffic.send(client, name, traffic.points(made[name], steps))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "services",
    [
        {"web": FAILING, "cart": FAILING, "stock": FAILING},
        {"web": PASSING, "cart": FAILING, "stock": PASSING},
        {"web": SLOW, "cart": SLOW, "stock": {}},
    ],
)
def test_two_replicas_agree_with_the_replay_in_any_order(replica, services, seed):
    clients, made, rng = (
        [replica(dependencies=CHAIN) for _ in "ab"],
        rollouts(**services),
        random.Random(seed),
    )
    begin_all(clients[0], made)
    sent = dict.fromkeys(made, 0)
    while behind := [name for name in sent if sent[name] < 24]:
        name = rng.choice(behind)
        steps = range(sent[name], min(sent[name] + rng.choice([1, 2, 9]), 24))
        send(rng.choice(clients), name, made, steps)
        sent[name] = steps.stop
    dataset = dataset_of(made)
    for one in score_deployments(None, dataset, dataset.deployments, Settings()):
        live = traffic.read(clients[1], one.deployment_id)
        assert live["verdict"] == one.verdict
        assert live["decided_at"] == (one.decided_at and iso(one.decided_at))


def test_a_held_rollout_says_why_and_is_neither_passed_nor_stopped_by_the_deadline(replica):
    for on_deadline in ("pass", "rollback"):
        limits = {"waiting_deadline_seconds": 0.01, "on_deadline": on_deadline}
        client = replica(dependencies=CHAIN, service=limits)
        traffic.enforce(client)
        made = {
            f"{name}-{on_deadline}": one
            for name, one in rollouts(stock=FAILING, cart=FAILING).items()
        }
        stock, cart = made
        for name in made:
            traffic.begin(client, name, made[name])
            client.app.state.engine.up_since = time.time() + 60
            send(client, name, made)
        client.app.state.engine.up_since = 0
        said = wait_for(
            lambda c=client, n=cart: (v := traffic.read(c, n))["overdue"] and v, "the deadline"
        )
        assert (said["verdict"], said["action"]) == ("waiting", "pause")
        assert said["suspect"]["service"] == "stock"
        assert {one["metric"]: one["result"] for one in said["checks"]}["error_rate"] == "waiting"
        assert traffic.read(client, stock)["action"] == "rollback"


def test_a_silent_dependency_delays_a_rollback_only_until_it_is_stale(replica):
    client, made = replica(dependencies=CHAIN), rollouts(stock={}, cart=FAILING)
    begin_all(client, made)
    assert "data of stock" in send(client, "cart", made)["reason"]
    engine = replica(dependencies=CHAIN, service={"stale_seconds": 0.01}).app.state.engine
    wait_for(lambda: engine.find("cart").verdict == "rollback", "the background job")


@pytest.mark.parametrize(
    ("cluster", "verdict"), [("eu", "waiting"), ("", "waiting"), ("us", "rollback")]
)
def test_a_rollout_in_another_cluster_neither_excuses_nor_warns(replica, cluster, verdict):
    client = replica(dependencies=CHAIN)
    made = rollouts(stock=FAILING, cart=FAILING)
    traffic.begin(client, "stock", made["stock"], scope={"cluster": cluster} if cluster else {})
    traffic.begin(client, "cart", made["cart"], scope={"cluster": "eu"})
    send(client, "stock", made)
    assert send(client, "cart", made)["verdict"] == verdict
    sound = rollouts(stock={})["stock"]
    traffic.begin(client, "sound", sound, scope={"cluster": cluster} if cluster else {})
    warned = traffic.send(client, "sound", traffic.points(sound))["warnings"]
    assert [one["service"] for one in warned] == ([] if cluster == "us" else ["cart"])


def test_the_graph_comes_from_the_lake_and_a_troubled_caller_is_a_warning(replica, tmp_path):
    past = dataset_of(rollouts(cart={}, stock={}), unreleased=["cart", "stock"])
    revisions.ingest(past, Settings(home=tmp_path / "home"), source="test")
    client, made = replica(), rollouts(cart=FAILING, stock={})
    wait_for(lambda: client.app.state.engine.fleet.graph.edges, "the graph")
    begin_all(client, made)
    send(client, "cart", made)
    said = send(client, "stock", made)
    assert said["verdict"] == "healthy"
    assert [(one["service"], one["metric"]) for one in said["warnings"]] == [("cart", "error_rate")]
    assert traffic.read(client, "cart")["verdict"] == "rollback"


@pytest.mark.parametrize(("stock_is_slow", "expected"), [(True, "stock"), (False, None)])
def test_the_poller_reads_a_dependency_that_nobody_releases(
    replica, stub_prometheus, stock_is_slow, expected
):
    start = int(time.time()) - 30

    def value(query, at):
        slow = at > start + 10 and (
            "cart" in query or (stock_is_slow and "eu/staging/stock" in query)
        )
        return (100 + math.sin(at)) * (4 if slow else 1)

    stub_prometheus.value = value
    source = {"step_seconds": 1, "settle_seconds": 0, "history_days": 0.004}
    source |= {
        "url": stub_prometheus.url,
        "metrics": {"latency_ms": 'ms{job="$cluster/$namespace/$service"}'},
    }
    client = replica(dependencies=CHAIN, prometheus=source, service={"stale_seconds": 120})
    body = {"services": ["cart"], "start": start, "step_seconds": 1}
    body["scope"] = {"cluster": "eu", "namespace": "staging"}
    traffic.ok(client.put("/v1/deployments/d", json=body))

    def decided():
        said = traffic.read(client, "d")
        return (said["suspect"] or said["verdict"] == "rollback") and said

    said = wait_for(decided, "the verdict")
    assert (said["suspect"] or {}).get("service") == expected


MANY = [f"part-{number:02}" for number in range(12)]


@pytest.mark.parametrize(
    ("deepest", "verdict", "suspect"),
    [(FAILING, "waiting", "disk-00"), (SLOW, "waiting", "part-00"), (None, "rollback", None)],
)
def test_among_many_troubled_dependencies_it_blames_as_a_replay(replica, deepest, verdict, suspect):
    """The deepest are asked first. Where they do not explain it, the others still may."""
    disks = [name.replace("part", "disk") for name in MANY]
    calls = {"web": MANY} | {part: [disk] for part, disk in zip(MANY, disks, strict=True)}
    made = rollouts(
        **dict.fromkeys(disks, deepest or SLOW),
        **dict.fromkeys(MANY, FAILING if deepest else SLOW),
        web=FAILING,
    )
    client, dataset = replica(dependencies=calls), dataset_of(made, calls)
    begin_all(client, made)
    *_, said = (send(client, name, made) for name in made)
    (replayed,) = score_deployments(None, dataset, dataset.deployments[-1:], Settings())
    assert said["verdict"] == replayed.verdict == verdict
    assert (said["suspect"] or {}).get("service") == suspect


def test_a_warning_names_the_first_ten_callers_that_got_worse(replica):
    client = replica(dependencies={name: ["stock"] for name in MANY})
    made = rollouts(**dict.fromkeys(MANY[1:], FAILING), stock={})
    begin_all(client, made)
    *_, said = (send(client, name, made) for name in made)
    assert [one["service"] for one in said["warnings"]] == MANY[1:11]
