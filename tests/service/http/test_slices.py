"""Slices that a client pushes, from their labels to the lake, the memory and a trained model."""

import time

import pytest

from rollwatch.client import Client, History, Point
from rollwatch.core.slices import sliced
from rollwatch.labels.memory import recall
from rollwatch.lake import revisions, snapshots
from rollwatch.registry.registry import Registry
from tests.support.routed_shop import ORDER, push, pushed
from tests.support.service_traffic import START, finish, ok

FAILING = sliced("error_rate", {"route": ORDER})


def named(entries):
    return [
        {key: value for key, value in one.items() if key != "labels"}
        | {"metric": sliced(one["metric"], one["labels"]) if one["labels"] else one["metric"]}
        for one in entries
    ]


def test_labels_the_name_form_and_the_client_give_one_verdict(replica):
    api, (opening, sent) = replica(), pushed(failing=ORDER)
    by_labels = push(api, "labels", failing=ORDER)
    ok(api.put("/v1/deployments/names", json=opening | {"history": named(opening["history"])}))
    mixed = sent | {"control": named(sent["control"])}
    by_names = ok(api.post("/v1/deployments/names/observations", json=mixed))
    client = Client("http://127.0.0.1")
    client._http = api
    client.open(
        "client", ["shop"], START, 60, history=[History(**one) for one in opening["history"]]
    )
    live, stable = ([Point(**one) for one in sent[part]] for part in ("points", "control"))
    by_client = client.observe("client", live, control=stable)
    assert by_labels["checks"] == by_names["checks"] == by_client.checks
    assert FAILING in [one["metric"] for one in by_labels["checks"] if one["result"] == "fail"]


@pytest.mark.parametrize(
    ("metric", "labels", "cause"),
    [
        ('wait{route="/a"}', {"pod": "b"}, "has labels in its name"),
        ("wait", {'a="1",pod': "b"}, "cannot name a label"),
        ("wait", {"route": 7}, "labels.route"),
        ("w" * 200, {"route": "/a" * 50}, "over 256 characters"),
    ],
)
def test_labels_that_make_no_name_are_refused(replica, metric, labels, cause):
    api = replica()
    ok(api.put("/v1/deployments/d", json=pushed(history=5)[0]))
    point = {"service": "shop", "metric": metric, "labels": labels, "timestamp": START, "value": 1}
    said = api.post("/v1/deployments/d/observations", json={"points": [point]})
    assert said.status_code == 422 and cause in said.json()["detail"]


def test_a_guess_is_listed_once_for_all_of_its_slices(replica):
    api, (opening, sent) = replica(), pushed(steps=3)
    for one in (*opening["history"], *sent["points"]):
        one["metric"] = "flux" if one["metric"] == "error_rate" and one["labels"] else one["metric"]
    ok(api.put("/v1/deployments/d", json=opening))
    ok(api.post("/v1/deployments/d/observations", json={"points": sent["points"]}))

    def guessed():
        return [one["metric"] for one in ok(api.get("/v1/meanings"))["guesses"]]

    assert guessed().count("flux") == 1 and not any("{" in name for name in guessed())
    ok(api.put("/v1/meanings", json={"metric": "flux", "bad": "up"}))
    assert "flux" not in guessed()


def test_they_reach_the_lake_the_memory_and_a_training_run(replica, rollwatch):
    api, first = replica(), (int(time.time()) // 3600 - 48) * 3600
    engine = api.app.state.engine
    for number in range(12):
        fault = {"failing": ORDER} if number % 3 == 1 else {}
        push(api, f"d{number}", start=first + 3600 * number, seed=number, pods=2, **fault)
        finish(api, f"d{number}", outcome="rolled_back" if fault else "succeeded")
        label = {"labeler": "a model", "score": 3 * bool(fault)}
        ok(api.post(f"/v1/deployments/d{number}/labels", json=label))
    traces = recall(engine.database, engine.settings, ["shop"], int(time.time()))
    assert len(traces) == 8 and FAILING in {one.metric for one in traces[-1].metrics}

    said = rollwatch("run", "--home", engine.settings.home)
    assert said.status == 0, said
    with Registry(engine.settings) as registry:
        (version,) = registry.versions("model")
        verdicts = registry.verdicts(version).set_index("deployment_id")
    assert verdicts.verdict["d10"] == "rollback" and FAILING in verdicts.top_metrics["d10"]
    pod = sliced("latency_mean_ms", {"pod": "shop-new10-1", "node": "n1"})
    kept = snapshots.open_snapshot(version.data_version, engine.settings)
    for dataset in (revisions.open_lake(engine.settings), kept):
        rollout = dataset.rollout(next(one for one in dataset.deployments if one.id == "d10"))
        live = dict(zip((key.metric for key in rollout.series), rollout.live, strict=True))
        assert (live[FAILING].mean(), live[pod].mean()) == pytest.approx((0.3, 40), rel=0.05)
