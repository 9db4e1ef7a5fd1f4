"""Requests in the form in which Kayenta sends them to a remote judge."""

import numpy as np
import pytest

from tests.support.service_traffic import ok

LEVELS = {"Request Rate": 50, "Error Rate": 0.002, "Latency p99": 200, "CPU usage": 0.5}
GROUPS = {"Error Rate": "Errors"}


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
        span = {"startTimeIso": "2024-10-04T00:00:00Z", "startTimeMillis": 1_728_000_000_000}
        scopes = dict.fromkeys(("control", "experiment"), span | {"stepMillis": 60_000})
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


@pytest.fixture
def judge(replica):
    client = replica()

    def ask(*arguments, **more):
        answer = ok(client.post("/v1/kayenta/judge", json=request(*arguments, **more)))
        classes = [one["classification"] for one in answer["results"]]
        return answer["score"]["classification"], answer["score"]["score"], classes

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
    assert high["classificationReason"] == answer["score"]["classificationReason"] != ""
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
    assert ok(client.post(f"/v1/kayenta/{secret}/judge", json=asked))["score"]["score"] == 100
    assert secret not in client.get("/metrics").text
