"""Many deployments' steps as arrays in one request, each judged as its points would be."""

from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.records import SeriesKey
from tests.support.service_traffic import (
    arrays,
    begin,
    enforce,
    finish,
    made_up,
    ok,
    opening,
    play,
    read,
)

GOOD, BAD = made_up(), made_up(faulty=True)
BRIEF = ("verdict", "action", "steps", "score", "reason")


def post(client, *entries, **options):
    return client.post("/v1/steps", json={"deployments": entries}, **options)


def answers(client, *entries, **options):
    found = ok(post(client, *entries, **options))["deployments"]
    return {one.pop("deployment_id"): one for one in found}


def brief(verdict):
    return {name: verdict[name] for name in BRIEF}


def test_arrays_get_the_verdicts_that_points_do(replica):
    gappy = replace(GOOD, live=np.where(np.eye(3, 12, 4, dtype=bool), np.nan, GOOD.live))
    rollouts = {"good": GOOD, "bad": BAD, "gappy": gappy, "both": replace(BAD, control=BAD.live)}
    by_points, client = replica(), replica()
    enforce(client)
    for id, rollout in rollouts.items():
        begin(client, id, rollout)
    for step in range(12):
        said = answers(client, *(arrays(*one, [step]) for one in rollouts.items()))
    assert [one["action"] for one in said.values()] == ["pass", "rollback", "pass", "pass"]
    for id, rollout in rollouts.items():
        expected = play(by_points, f"{id}-by-points", rollout)
        assert said[id] == brief(expected) == brief(read(client, id))
        assert read(client, id)["checks"] == expected["checks"]


def test_several_steps_and_services_of_one_deployment_are_judged_together(replica):
    client, cart = replica(), tuple(SeriesKey("cart", key.metric) for key in BAD.series)
    other = replace(BAD, series=cart)
    history = opening(GOOD)["history"] + opening(other)["history"]
    begin(client, "both", GOOD, services=["cart", "shop"], history=history)
    said = answers(client, arrays("both", GOOD, range(12)), arrays("both", other, range(12)))
    assert list(said) == ["both"] and said["both"]["verdict"] == "rollback"
    assert {one["service"] for one in read(client, "both")["evidence"]} == {"cart"}


def test_a_refusal_is_of_one_deployment_alone(replica):
    client = replica()
    for id in ("closed", "foreign", "good"):
        begin(client, id, GOOD)
    finish(client, "closed")
    entries = [arrays(id, GOOD, range(12)) for id in ("unknown", "closed", "foreign", "good")]
    entries[2]["service"] = "cart"
    said = answers(client, *entries)
    assert [one.get("status") for one in said.values()] == [404, 409, 422, None]
    assert "'cart'" in said["foreign"]["detail"] and said["good"]["verdict"] == "healthy"
    assert read(client, "foreign")["steps"] == 0


def test_a_token_feeds_only_what_it_opened(replica):
    secrets = {name: name * 16 for name in "abc"}
    roles = {"a": "score", "b": "score", "c": "read"}
    tokens = {name: {"token": secrets[name], "roles": [roles[name]]} for name in secrets}
    client = replica(service={"tokens": tokens})
    held = {name: {"Authorization": f"Bearer {secret}"} for name, secret in secrets.items()}
    for name in "ab":
        ok(client.put(f"/v1/deployments/{name}", json=opening(GOOD), headers=held[name]))
    entries = [arrays(id, BAD, range(12)) for id in "ab"]
    assert post(client, *entries).status_code == 401
    assert post(client, *entries, headers=held["c"]).status_code == 403
    said = answers(client, *entries, headers=held["a"])
    assert said["a"]["verdict"] == "rollback" and said["b"]["status"] == 403
    assert ok(client.get("/v1/deployments/b", headers=held["b"]))["steps"] == 0


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"values": [[1, 2, 3]]}, "deployments.1.values: send a row for each of the 2 timestamps"),
        ({"values": [[1, 2, 3], [1, 2]]}, "with a value for each of the 3 metrics"),
        ({"control": [[1, 2, 3]]}, "deployments.1.control: send a row"),
        ({"values": [[1, 2, "3"], [1, 2, 3]]}, "deployments.1.values.0.2"),
        ({"metrics": ["cpu", "cpu", "memory"]}, "deployments.1.metrics: 'cpu' comes twice"),
        ({"timestamps": [1_800_000_000, "2027-01-15T08:00:00Z"]}, "comes twice"),
        ({"timestamps": ["soon", "later"]}, "deployments.1.timestamps"),
        ({"controls": []}, "deployments.1.controls: there is no such field"),
        ({"deployment_id": "first"}, "deployments.1: an earlier entry has the same deployment"),
    ],
)
def test_a_malformed_body_stores_nothing(changes, cause, replica):
    client = replica()
    begin(client, "first", GOOD)
    refused = post(client, arrays("first", GOOD, [0, 1]), arrays("second", GOOD, [0, 1]) | changes)
    assert refused.status_code == 422 and cause in refused.json()["detail"]
    assert read(client, "first")["steps"] == 0


def test_a_large_body_with_a_long_rollout_among_short_ones_is_judged_whole(replica):
    client, long = replica(), made_up(steps=5000)
    ids = [f"short-{number}" for number in range(40)]
    for id in (*ids, "long"):
        begin(client, id, long if id == "long" else GOOD)
    said = answers(
        client, arrays("long", long, range(5000)), *(arrays(id, GOOD, [0]) for id in ids)
    )
    assert {id: one["steps"] for id, one in said.items()} == {"long": 5000} | dict.fromkeys(ids, 1)
