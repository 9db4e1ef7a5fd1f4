"""Requests in the form in which Kayenta sends them to a remote judge."""

import numpy as np
import pytest

from rollwatch.core import links
from rollwatch.store import deployments, export
from tests.support.service_traffic import ok

LEVELS = {"Request Rate": 50, "Error Rate": 0.002, "Latency p99": 200, "CPU usage": 0.5}
GROUPS = {"Error Rate": "Errors"}
START, MINUTE = 1_728_000_000_000, 60_000


def request(changes=(), analyses=(), tags=(), steps=30):
    """`changes` are the canary's: a factor, or the number of values before it falls silent."""
    changes, analyses, tags = map(dict, (changes, analyses, tags))
    rng, pairs = np.random.default_rng(0), []
    for name, level in LEVELS.items():
        control, canary = (level * rng.normal(1, 0.03, (2, steps))).tolist()
        change = changes.get(name, 1.0)
        if isinstance(change, int):
            canary = canary[:change] + ["NaN"] * (steps - change)
        else:
            canary = (np.array(canary) * change).tolist()
        span = {"startTimeMillis": START, "stepMillis": MINUTE}
        scopes = {"control": dict(span), "experiment": dict(span)}
        values = {"control": control, "experiment": canary}
        pairs.append(
            {"name": name, "id": name[0], "tags": tags, "values": values, "scopes": scopes}
        )
    metrics = [
        {
            "name": name,
            "query": {"type": "prometheus"},
            "groups": [GROUPS.get(name, "Load")],
            "analysisConfigurations": {"canary": analyses.get(name, {"direction": "either"})},
        }
        for name in LEVELS
    ]
    return {
        "canaryConfig": {"name": "a", "applications": ["shop"], "metrics": metrics},
        "scoreThresholds": {"pass": 95, "marginal": 75},
        "metricSetPairList": pairs,
    }


def as_from_prometheus(asked, side, kept, names=LEVELS, earlier=0):
    """Kayenta drops the times: it keeps the first, and the distance to the second, if any."""
    for pair in asked["metricSetPairList"]:
        if pair["name"] in names:
            pair["values"][side] = [pair["values"][side][at] for at in kept]
            pair["scopes"][side] = {
                "startTimeMillis": START + (kept[0] - earlier) * MINUTE,
                "stepMillis": (kept[1] - kept[0]) * MINUTE if len(kept) > 1 else 0,
            }
    return asked


def answer_to(client, asked):
    return ok(client.post("/v1/kayenta/judge", json=asked))


def outcome(client, asked):
    answer = answer_to(client, asked)
    classes = [one["classification"] for one in answer["results"]]
    return answer["score"]["classification"], answer["score"]["score"], classes


def set_mode(client, mode, **scope):
    ok(client.put("/v1/modes", json={"mode": mode, **scope}))


@pytest.fixture
def judge(replica):
    client = replica()
    set_mode(client, "enforce")

    def ask(*arguments, **more):
        return outcome(client, request(*arguments, **more))

    ask.client = client
    return ask


def test_harm_fails_change_passes_and_no_data_is_never_a_pass(judge):
    sound = ["Pass"] * 4
    assert judge() == judge({"Latency p99": 1.1, "CPU usage": 0.4}) == ("Pass", 100, sound)
    assert judge({"Error Rate": 50.0}) == ("Fail", 0, ["Pass", "High", "Pass", "Pass"])
    late = np.r_[np.ones(15), np.full(15, 3.0)]
    assert judge({"Error Rate": 50.0, "Latency p99": late})[2] == ["Pass", "High", "High", "Pass"]
    assert judge(dict.fromkeys(LEVELS, 0)) == ("Nodata", 0, ["Nodata"] * 4)
    assert judge(steps=0) == ("Nodata", 0, ["Nodata"] * 4)
    assert judge(steps=2)[:2] == ("Nodata", 0)
    assert judge(dict.fromkeys(LEVELS, 10))[0] != "Pass"
    assert judge({"Error Rate": 0})[0] != "Pass"


def test_the_configs_muting_direction_and_need_for_data_hold(judge):
    assert judge({"Latency p99": 3.0}, {"Latency p99": {"muted": True}})[0] == "Pass"
    falling = judge({"CPU usage": 0.2}, {"CPU usage": {"direction": "decrease"}})
    assert falling == ("Fail", 0, ["Pass", "Pass", "Pass", "Low"])
    needed = judge({"CPU usage": 0}, {"CPU usage": {"mustHaveData": True}})
    assert needed == ("Fail", 0, ["Pass", "Pass", "Pass", "NodataFailMetric"])
    assert judge({"Error Rate": 0}, {"Error Rate": {"nanStrategy": "replace"}})[0] == "Pass"


def test_the_answer_has_what_kayenta_needs_for_each_tagged_series(judge):
    asked = request(tags={"zone": "a"})
    asked["metricSetPairList"] += request({"Error Rate": 50.0}, tags={"zone": "b"})[
        "metricSetPairList"
    ]
    answer = ok(judge.client.post("/v1/kayenta/judge", json=asked))
    [high] = [one for one in answer["results"] if one["classification"] == "High"]
    assert (high["id"], high["tags"], high["groups"]) == ("E", {"zone": "b"}, ["Errors"])
    assert high["experimentMetadata"]["stats"]["mean"] == pytest.approx(0.1, rel=0.05)
    assert high["controlMetadata"]["stats"]["count"] == 30 and "resultMetadata" in high
    assert "Error_Rate" in high["classificationReason"]
    assert answer["score"]["classificationReason"].startswith(high["classificationReason"])
    assert [(one["name"], one["score"]) for one in answer["groupScores"]] == [
        ("Errors", 0),
        ("Load", 100),
    ]
    asked["metricSetPairList"][0]["values"]["control"][0] = "soon"
    refusal = judge.client.post("/v1/kayenta/judge", json=asked)
    assert refusal.status_code == 422 and "metricSetPairList.0.values" in refusal.text


def test_a_token_goes_in_the_address_and_the_applications_tolerances_hold(replica):
    secret, tolerant = "the-secret-of-kayenta", {"shop": {"tolerances": {"latency": 3}}}
    tokens = {"kayenta": {"token": secret, "roles": ["score"]}}
    client = replica(service={"tokens": tokens}, decision={"services": tolerant})
    asked = request({"Latency p99": 3.0})
    for path in ("judge", "wrong/judge"):
        assert client.post(f"/v1/kayenta/{path}", json=asked).status_code == 401
    score = ok(client.post(f"/v1/kayenta/{secret}/judge", json=asked))["score"]
    assert (score["score"], score["classificationReason"]) == (100, "No harm was found.")
    assert secret not in client.get("/metrics").text


HARMFUL, ONE_HIGH = {"Error Rate": 50.0}, ["Pass", "High", "Pass", "Pass"]
SOUND = ("Pass", 100, ["Pass"] * 4)


def test_a_new_installation_passes_every_canary_and_says_what_it_would_have_done(replica):
    client = replica()
    assert outcome(client, request(HARMFUL)) == ("Pass", 100, ONE_HIGH)
    for asked, would in ((request(HARMFUL), "Fail"), (request(steps=0), "Nodata")):
        score = answer_to(client, asked)["score"]
        assert score["score"] == 100 and "only observes" in score["classificationReason"]
        assert f"would be {would}, with a score of 0" in score["classificationReason"]
    database = client.app.state.engine.database
    kept = sorted((one.verdict, one.acted) for one in deployments.listing(database))
    assert kept == [("rollback", False), ("waiting", False)]
    assert not list(export.pending(database))


def test_the_kill_switch_and_an_applications_own_mode_hold(judge):
    client, shop = judge.client, {"scope": "service", "name": "shop"}
    assert judge(HARMFUL)[0] == "Fail"
    set_mode(client, "observe")
    assert judge(HARMFUL)[0] == "Pass"
    set_mode(client, "enforce", **shop)
    assert judge(HARMFUL)[0] == "Fail"
    # Kayenta does not say which of a shared config's applications is asking.
    shared = request(HARMFUL)
    shared["canaryConfig"]["applications"] += ["mail"]
    assert outcome(client, shared)[0] == "Pass"
    set_mode(client, "enforce")
    set_mode(client, "observe", **shop)
    assert judge(HARMFUL)[0] == "Pass"


@pytest.mark.parametrize("changes", [HARMFUL, dict.fromkeys(LEVELS, 0)])
def test_an_override_ships_the_next_canary_of_that_config_until_it_ends(judge, changes):
    client = judge.client
    reason = answer_to(client, request(changes))["score"]["classificationReason"]
    failed = changes == HARMFUL
    id = reason.partition("rollwatch override ")[2].split()[0]
    page = client.get(links.deployment_path(id))
    assert page.status_code == 200 and ("Ship this revision anyway" in page.text or not failed)
    ok(client.post(f"/v1/deployments/{id}/override", json={"reason": "known", "by": "on-call"}))
    retry, other = request(changes), request(changes)
    other["canaryConfig"]["name"] = "another"
    for side in ("control", "experiment"):
        as_from_prometheus(retry, side, range(30), earlier=-60)
    score = answer_to(client, retry)["score"]
    assert score["score"] == 100
    assert "on-call overrode the verdict (known)" in score["classificationReason"]
    assert outcome(client, other)[1] == 0
    ok(client.post(f"/v1/deployments/{id}/end-override"))
    assert outcome(client, retry)[1] == 0
    kept = ok(client.get("/v1/deployments"))["deployments"]
    (again,) = {one["deployment_id"] for one in kept if "another" not in one["deployment_id"]} - {
        id
    }
    said = ok(client.get(f"/v1/timeline/{again}"))
    told = [one["details"]["told"] for one in said["events"] if one["kind"] == "told"]
    assert told == (["overridden", "rollback"] if failed else ["pass", "wait"])
    assert f"told Spinnaker to {'roll' if failed else 'hold or fail'}" in said["situation"]["now"]


@pytest.mark.parametrize(
    ("side", "kept", "names"),
    [
        ("experiment", range(4, 30), LEVELS),
        ("experiment", range(4, 30), ["Request Rate", "Error Rate", "Latency p99"]),
        ("control", range(4, 30), LEVELS),
        ("experiment", [0, *range(3, 30)], ["Request Rate"]),
        ("control", [0, *range(3, 30)], LEVELS),
        ("experiment", range(0, 30, 5), LEVELS),
    ],
)
def test_each_side_is_placed_by_its_own_start_and_step(judge, side, kept, names):
    assert outcome(judge.client, as_from_prometheus(request(), side, kept, names)) == SOUND
    harmful = as_from_prometheus(request(HARMFUL), side, kept, names)
    assert outcome(judge.client, harmful) == ("Fail", 0, ONE_HIGH)


def test_a_burst_that_both_sides_share_lines_up_though_the_canary_is_late(judge):
    asked = request()
    for values in asked["metricSetPairList"][2]["values"].values():
        values[12:20] = [5 * one for one in values[12:20]]
    assert outcome(judge.client, as_from_prometheus(asked, "experiment", range(8, 30))) == SOUND


@pytest.mark.parametrize("minutes", [0, 10, 60, 24 * 60])
def test_a_baseline_from_an_earlier_time_is_compared_and_hides_no_hang(judge, minutes):
    def asked(kept, changes=()):
        earlier = as_from_prometheus(request(changes), "control", range(30), earlier=minutes)
        return outcome(judge.client, as_from_prometheus(earlier, "experiment", kept))

    assert asked(range(30)) == SOUND
    assert asked(range(30), HARMFUL) == ("Fail", 0, ONE_HIGH)
    assert asked(range(15))[:2] == asked(range(25))[:2] == ("Fail", 0)
    if minutes % 60 == 0:
        assert asked(range(4, 30)) == SOUND


def test_one_point_and_an_empty_datadog_series_are_judged(judge):
    replaced = {"Error Rate": {"nanStrategy": "replace"}}
    one_point = as_from_prometheus(request((), replaced), "experiment", [7], ["Error Rate"])
    assert outcome(judge.client, one_point) == SOUND

    def with_empty(side, changes=()):
        asked = request(changes, replaced, steps=200)
        errors = asked["metricSetPairList"][1]
        errors["values"][side], errors["scopes"][side]["stepMillis"] = ["NaN"] * 200 * 60, 1000
        return outcome(judge.client, asked)

    assert with_empty("experiment") == SOUND
    assert with_empty("control", HARMFUL) == ("Fail", 0, ONE_HIGH)


@pytest.mark.parametrize("minutes", [10_000, 10**8])
def test_starts_that_lie_far_apart_are_refused_unless_that_would_stop_an_observed_canary(
    judge, minutes
):
    asked = request()
    for side in ("control", "experiment"):
        as_from_prometheus(asked, side, range(30), ["CPU usage"], earlier=-minutes)
    refusal = judge.client.post("/v1/kayenta/judge", json=asked)
    assert refusal.status_code == 422 and "cannot be judged" in refusal.text
    set_mode(judge.client, "observe")
    assert outcome(judge.client, asked) == ("Pass", 100, [])


def test_metrics_that_fail_one_after_another_are_judged_a_bounded_number_of_times(judge):
    asked = request(steps=80)
    latency = asked["metricSetPairList"][2]
    usual = latency["values"]["control"]
    asked["metricSetPairList"] = [
        latency
        | {"name": f"latency {at}"}
        | {"values": {"control": usual, "experiment": usual[:at] + [2000] * (80 - at)}}
        for at in range(10, 70, 5)
    ]
    assert outcome(judge.client, asked) == ("Fail", 0, ["High"] * 8 + ["Nodata"] * 4)


def test_a_canary_at_the_limit_is_judged_once_and_still_fails(replica):
    client = replica(service={"limits": {"points": 5 * len(LEVELS) * 30}})
    ok(client.put("/v1/modes", json={"mode": "enforce"}))
    sound, slow = (
        ok(client.post("/v1/kayenta/judge", json=request(changes)))
        for changes in ({}, {"Latency p99": 10.0})
    )
    assert (sound["score"]["score"], slow["score"]["score"]) == (100, 0)
    assert [one["classification"] for one in slow["results"]] == [
        "Nodata",
        "Nodata",
        "High",
        "Nodata",
    ]
