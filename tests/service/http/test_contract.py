"""The HTTP contract, judged by the built-in judge."""

import json
import random
from dataclasses import replace
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from rollwatch.core.dataset import Dataset
from rollwatch.core.grid import frame_of
from rollwatch.core.records import Deployment
from rollwatch.core.time import WEEK, iso
from rollwatch.decision.judge import Judge
from rollwatch.settings.decision import DecisionSettings
from tests.support.service_traffic import (
    START,
    begin,
    finish,
    made_up,
    ok,
    opening,
    outcome_of,
    play,
    points,
    read,
    send,
)


def test_with_no_champion_the_rule_judges_and_says_so(replica):
    client = replica()
    assert ok(client.get("/readyz"))["model_version"] is None
    verdict = play(client, "d", made_up())
    assert (verdict["deployment_id"], verdict["verdict"], verdict["steps"]) == ("d", "healthy", 12)
    assert (verdict["model_version"], verdict["judged_by"]) == (None, "rule")
    assert "built-in judge" in verdict["reason"]
    assert verdict["score"] < verdict["threshold"]
    assert read(client, "d") == verdict


def test_a_rollback_says_why_and_is_final(replica):
    client, bad = replica(), made_up(faulty=True)
    said = play(client, "d", bad)
    assert said["verdict"] == "rollback"
    assert (said["evidence"][0]["service"], said["evidence"][0]["metric"]) == ("shop", "latency_ms")
    assert "latency_ms >" in said["rule"]
    assert "latency_ms" in said["explanation"]
    corrected = send(client, "d", points(made_up(steps=12)))
    assert corrected == said
    finished = finish(client, "d", outcome="succeeded")
    assert [one["watching"] for one in finished["after_release"]] == [True]
    assert finished | {"after_release": []} == said | {"state": "finished"}


@pytest.mark.parametrize("faulty", [False, True])
def test_each_step_has_the_score_of_a_replay(replica, faulty):
    client, rollout = replica(), made_up(faulty)
    rollout.live[2, 4:] *= 1.12
    scores = np.maximum.accumulate(Judge(None, DecisionSettings()).replay(rollout).scores)
    begin(client, "d", rollout)
    assert [send(client, "d", points(rollout, [at]))["score"] for at in range(12)] == list(scores)
    assert scores[-1] > 0


def test_late_repeated_and_shuffled_points_change_nothing(replica):
    client, rollout = replica(), made_up()
    rollout.live[2, 4:] *= 1.05
    tidy = play(client, "tidy", rollout)
    messy = points(rollout) * 2
    random.Random(0).shuffle(messy)
    begin(client, "messy", rollout)
    for at in range(0, len(messy), 5):
        last = send(client, "messy", messy[at : at + 5])
    begin(client, "by-series", rollout)
    for metric in range(3):
        by_series = send(client, "by-series", points(rollout)[metric::3])
    assert outcome_of(last) == outcome_of(by_series) == outcome_of(tidy)
    assert tidy["verdict"] == "healthy"


def test_no_points_and_only_nulls_are_never_healthy(replica):
    client, rollout = replica(), made_up()
    assert begin(client, "d", rollout)["verdict"] == "waiting"
    assert send(client, "d", [])["verdict"] == "waiting"
    nulls = send(client, "d", points(rollout, values=np.full((3, 12), np.nan)))
    assert (nulls["verdict"], nulls["steps"]) == ("waiting", 0)
    assert "no live values" in nulls["reason"]
    assert finish(client, "d")["verdict"] == "waiting"


def test_points_that_turn_to_nulls_withdraw_health(replica):
    rollout = made_up()
    rollout.live[:, 7:] = np.nan
    assert play(replica(), "d", rollout)["verdict"] == "waiting"


def test_a_series_that_vanishes_is_evidence(replica):
    client, rollout = replica(), made_up()
    begin(client, "d", rollout)
    kept = [
        p for p in points(rollout) if p["metric"] != "memory_mb" or p["timestamp"] < START + 200
    ]
    verdict = send(client, "d", kept)
    assert verdict["verdict"] != "healthy"
    assert (verdict["evidence"][0]["metric"], verdict["evidence"][0]["direction"]) == (
        "memory_mb",
        "missing",
    )


def test_a_service_that_sends_nothing_is_waited_for(replica):
    verdict = play(replica(), "d", made_up(), services=["shop", "mute"])
    assert verdict["verdict"] == "waiting"
    assert "mute has no history" in verdict["reason"]


@pytest.mark.parametrize("history", [[], None])
def test_without_history_or_prometheus_nothing_is_healthy(replica, history):
    verdict = play(replica(), "d", made_up(), history=history)
    assert verdict["verdict"] == "waiting"
    assert "no history" in verdict["reason"]


def test_a_control_excuses_what_hits_the_stable_pods_too(replica):
    client, bad = replica(), made_up(faulty=True)
    for id, control, expected in (
        ("both", bad.live, "healthy"),
        ("new", made_up().live, "rollback"),
    ):
        begin(client, id, bad)
        assert (
            send(client, id, points(bad), control=points(bad, values=control))["verdict"]
            == expected
        )


ZONE = timezone(timedelta(hours=5, minutes=30))
TIMES = {
    "iso": iso,
    "offset": lambda time: datetime.fromtimestamp(time, ZONE).isoformat(),
    "zoneless": lambda time: iso(time)[:-1].replace("T", " "),
    "fraction": lambda time: time + 0.25,
    "milliseconds": lambda time: time * 1000,
    "nanoseconds": lambda time: str(time * 10**9),
}


def test_times_may_be_written_in_any_usual_way(replica):
    client, rollout = replica(), made_up(faulty=True)
    expected = outcome_of(play(client, "seconds", rollout))
    for id, written in TIMES.items():
        history = [each | {"start": written(each["start"])} for each in opening(rollout)["history"]]
        begin(client, id, rollout, start=written(START), history=history)
        batch = [each | {"timestamp": written(each["timestamp"])} for each in points(rollout)]
        assert outcome_of(send(client, id, batch)) == expected, id


@pytest.mark.parametrize("shift", [1, 30, 55])
def test_a_rollout_off_the_minute_keeps_all_its_steps(replica, shift):
    client, rollout = replica(), made_up()
    expected = play(client, "on", rollout)
    history = [each | {"start": each["start"] + shift} for each in opening(rollout)["history"]]
    begin(client, "off", rollout, start=START + shift, history=history)
    batch = [each | {"timestamp": each["timestamp"] + shift} for each in points(rollout)]
    assert outcome_of(send(client, "off", batch)) == outcome_of(expected)


@pytest.mark.parametrize("start", [0, 15, 30, 45])
@pytest.mark.parametrize("stamp", [-5, 0, 30])
def test_off_the_minute_the_service_and_a_dataset_agree(replica, stamp, start):
    client, rollout = replica(), made_up()
    rollout.live[2, 4:] *= 1.12
    times = START + stamp + 60 * np.arange(-400, 12)
    rows = zip(rollout.series, np.hstack([rollout.history, rollout.live]), strict=True)
    frame = frame_of("shop", {key.metric: (times, row) for key, row in rows}, 60)
    deployment = Deployment("d", ("shop",), START + start, int(times[-1]) + 60)
    replayed = Judge(None, DecisionSettings()).replay(Dataset.of([frame]).rollout(deployment))

    history = [each | {"start": int(times[0])} for each in opening(rollout)["history"]]
    begin(client, "d", rollout, start=deployment.start, history=history)
    batch = [each | {"timestamp": each["timestamp"] + stamp} for each in points(rollout)]
    said = [send(client, "d", batch[at : at + 3]) for at in range(0, len(batch), 3)]
    assert said[-1]["steps"] == replayed.steps == (12 if start <= max(stamp, 0) else 11)
    scores = [each["score"] for each in said if each["steps"]]
    assert scores == list(np.maximum.accumulate(replayed.scores))
    assert scores[-1] > 0


def test_a_week_of_history_with_gaps_is_taken(replica):
    rollout = made_up(faulty=True, history=WEEK // 60)
    rollout.history[:, 500:900] = np.nan
    expected = Judge(None, DecisionSettings()).replay(rollout)
    assert play(replica(), "d", rollout)["score"] == expected.score


def test_opening_again_changes_nothing_but_another_start_conflicts(replica):
    client, rollout = replica(), made_up()
    verdict = play(client, "d", rollout)
    assert begin(client, "d", rollout) == verdict
    refusal = client.put("/v1/deployments/d", json=opening(rollout, start=START + 60))
    assert refusal.status_code == 409
    assert "new id" in refusal.json()["detail"]


def test_finishing(replica):
    client, rollout = replica(), made_up()
    play(client, "d", rollout)
    assert ok(client.post("/v1/deployments/d/finish"))["state"] == "finished"
    assert finish(client, "d", outcome="succeeded") == finish(client, "d", outcome="succeeded")
    assert client.post("/v1/deployments/d/finish", json={"outcome": "failed"}).status_code == 409
    assert client.post("/v1/deployments/d/observations", json={"points": []}).status_code == 409
    (listed,) = ok(client.get("/v1/deployments", params={"service": "shop"}))["deployments"]
    assert (listed["verdict"], listed["outcome"]) == ("healthy", "succeeded")


@pytest.mark.parametrize("id", ["prod/shop/7", "a b%3F", "dépôt", "007", "<b>x"])
def test_an_id_is_any_text(replica, id):
    verdict = play(replica(), id, made_up(steps=4))
    assert (verdict["deployment_id"], verdict["steps"]) == (id.replace("%3F", "?"), 4)


def test_an_unknown_deployment_is_404(replica):
    client = replica()
    bodies = {"observations": {"points": []}, "finish": {}, "labels": {"labeler": "a", "score": 0}}
    for route, body in bodies.items():
        assert client.post(f"/v1/deployments/nope/{route}", json=body).status_code == 404
    assert client.get("/v1/deployments/nope").json() == {"detail": "there is no deployment 'nope'"}


@pytest.mark.parametrize("value", [1e308, -1e308, 5e-324])
def test_extreme_values_still_give_strict_json(replica, value):
    client, rollout = replica(), made_up()
    extreme = np.full_like(rollout.live, value)
    wild = replace(rollout, history=np.resize([value, -value, 0], rollout.history.shape))
    for id, each in (("live", replace(rollout, live=extreme)), ("history", wild)):
        play(client, id, each)
        verdict = json.loads(client.get(f"/v1/deployments/{id}").text, parse_constant=pytest.fail)
        assert 0 <= verdict["score"] <= 1


def test_an_opening_that_counts_on_prometheus_is_told_that_there_is_none(replica):
    client, rollout, hint = replica(), made_up(), "No Prometheus is configured."
    assert begin(client, "polled", rollout, history=None)["reason"].startswith(hint)
    assert read(client, "polled")["reason"].startswith(hint)
    assert hint not in send(client, "polled", points(rollout, [0]))["reason"]
    assert hint not in begin(client, "pushed", rollout, history=[])["reason"]
