"""The detector on a service between deployments."""

import time
from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.records import ServiceFrame
from rollwatch.core.time import iso
from rollwatch.detectors.scores import alarm_ranges
from rollwatch.registry.registry import Registry
from rollwatch.store import watches
from tests.support.servers import wait_for
from tests.support.service_traffic import START, made_up, ok, opening, points

WATCH = "/v1/services/shop/watch"


def troubled(**options):
    rollout = made_up(**{"steps": 40, "history": 1500} | options)
    rollout.live[1, 15:21] *= 20
    return rollout


def watch(client, rollout):
    body = {key: opening(rollout)[key] for key in ("step_seconds", "history")}
    return client.put(WATCH, json=body)


def feed(client, batch):
    return ok(client.post("/v1/services/shop/observations", json={"points": batch}))


def alarms(client, **bounds):
    return ok(client.get("/v1/services/shop/alarms", params=bounds))["alarms"]


def batch_scores(home, rollout):
    values = np.hstack([rollout.history, rollout.live])
    first, metrics = (
        rollout.first_slot - rollout.history.shape[1],
        tuple(key.metric for key in rollout.series),
    )
    with Registry(home.settings) as registry:
        bundle = registry.load(registry.champion("detector"))
    return bundle.detect(ServiceFrame("shop", metrics, first, rollout.step_seconds, values), START)


def test_two_replicas_in_turn_raise_the_alarms_of_batch_detection(replica, home):
    clients, rollout = [replica(home.settings), replica(home.settings)], troubled()
    assert ok(watch(clients[0], rollout))["status"] == "waiting"
    statuses = [feed(clients[at % 2], points(rollout, [at])) for at in range(40)]
    expected = batch_scores(home, rollout)
    scores = [each["score"] for each in statuses]
    assert scores == pytest.approx(expected.scores, rel=1e-6, abs=1e-6)
    assert (statuses[10]["status"], statuses[20]["status"]) == ("normal", "alarm")
    found = alarms(clients[0])
    assert [(each["start"], each["end"]) for each in found] == [
        (iso(each.start), iso(each.end)) for each in alarm_ranges(expected)
    ]
    assert found[0]["evidence"][0]["metric"] == "latency_ms"
    assert "latency_ms" in found[0]["rule"]
    assert alarms(clients[1], until=START + 600) == []
    ok(clients[0].delete(WATCH))
    assert clients[1].get(WATCH).status_code == 404
    assert alarms(clients[1], since=iso(START)) == found


@pytest.mark.parametrize("is_released", [False, True])
def test_a_slow_start_alarms_only_if_nothing_was_released(replica, home, is_released):
    clients, rollout = [replica(home.settings), replica(home.settings)], made_up(history=1500)
    rollout.live[1, 2:6] *= 20
    ok(watch(clients[0], rollout))
    feed(clients[0], points(rollout, [0, 1]))
    if is_released:
        release = opening(rollout, start=rollout.time_of(2), history=[])
        ok(clients[1].put("/v1/deployments/v2", json=release))
    statuses = [feed(clients[at % 2], points(rollout, [at]))["status"] for at in range(2, 12)]
    assert ("alarm" in statuses) != is_released


def test_routes_that_come_and_go_change_no_score(replica, home):
    client, rollout = replica(home.settings), troubled(steps=12)
    body = {key: opening(rollout)[key] for key in ("step_seconds", "history")}
    body["history"].append(body["history"][1] | {"labels": {"route": "/gone"}})
    ok(client.put(WATCH, json=body))
    scores = []
    for at in range(12):
        (cpu, *rest) = points(rollout, [at])
        feed(client, [cpu, *rest, cpu | {"labels": {"route": f"/{at}"}, "value": 1e6}])
        scores.append(feed(client, [cpu | {"labels": {"pod": "late"}}])["score"])
    assert scores == pytest.approx(batch_scores(home, rollout).scores, rel=1e-6, abs=1e-6)
    with Registry(home.settings) as registry:
        bundle = registry.load(registry.champion("detector"))
    frame = ServiceFrame("shop", ("cpu", 'cpu{route="/a"}'), 0, 60, rollout.history[:2])
    assert bundle.detect(frame, 60_000).metrics == ("cpu",)


def test_a_step_waits_for_every_metric_but_not_for_ever(replica, home):
    client, rollout = replica(home.settings), troubled()
    ok(watch(client, rollout))
    first = points(rollout, [0])
    assert feed(client, first[:2])["scored_until"] == iso(START)
    whole = feed(replica(home.settings), first[2:])
    assert whole["score"] == pytest.approx(batch_scores(home, rollout).scores[0], rel=1e-6)
    assert feed(client, first) == whole
    one_is_dead = [each for each in points(rollout, range(1, 10)) if each["metric"] != "cpu_cores"]
    assert feed(client, one_is_dead)["scored_until"] == iso(START + 7 * 60)
    nulls = points(rollout, range(10, 15), np.full((3, 40), np.nan))
    assert feed(client, nulls)["status"] == "waiting"


def test_late_and_repeated_points_do_not_keep_a_silent_service_normal(replica, home, monkeypatch):
    client, rollout = replica(home.settings), troubled()
    ok(watch(client, rollout))
    scored, incomplete = points(rollout, range(11)), points(rollout, [11])
    assert feed(client, scored + incomplete[:1])["status"] == "normal"
    now = time.time
    monkeypatch.setattr(time, "time", lambda: now() + 200)
    assert feed(client, scored)["status"] == "waiting"
    assert feed(client, incomplete[:1])["status"] == "waiting"
    assert feed(client, incomplete[1:2])["status"] == "normal"


def test_finer_points_are_resampled_and_coarser_ones_refused(replica, home):
    client, fine = replica(home.settings), troubled(step_seconds=30)
    refusal = watch(client, troubled(step_seconds=300))
    assert refusal.status_code == 409
    assert "300 s" in refusal.json()["detail"]
    ok(watch(client, fine))
    scores = [feed(client, points(fine, [at]))["score"] for at in range(10)]
    assert scores[1::2] == pytest.approx(batch_scores(home, fine).scores[:5], rel=1e-6)


def test_a_watch_outlasts_days_a_new_metric_and_a_new_detector(replica, home, add_challenger):
    client, rollout = replica(home.settings), made_up(steps=1620)
    rollout.live[1, 1610:] *= 20
    ok(client.put(WATCH, json={"step_seconds": 60}))
    assert feed(client, points(rollout, range(3)))["status"] == "waiting"
    feed(client, points(rollout, range(3, 1500)))
    assert feed(client, points(rollout, range(1500, 1550)))["status"] == "normal"
    extra = replace(
        rollout, series=(rollout.series[0]._replace(metric="queue"), *rollout.series[1:])
    )
    feed(client, points(rollout, range(1550, 1600)) + points(extra, range(1550, 1600)))
    add_challenger(home.settings, "detector")
    ok(client.post("/v1/models/detector/2/promote", json={"reason": "test"}))
    last = feed(client, points(rollout, range(1600, 1620)))
    assert (last["status"], last["detector_version"]) == ("alarm", "2")


def test_without_a_detector_or_a_watch_there_is_no_empty_list_of_alarms(replica):
    client = replica()
    assert "no detector" in watch(client, troubled()).json()["detail"]
    assert client.get("/v1/services/shop/alarms").status_code == 404


def test_each_alarm_is_told_once_with_a_link_to_its_range(replica, home, inbox):
    site = {"public_url": "http://testserver"}
    client = replica(home.settings, notifications=inbox.settings(), service=site)
    rollout = troubled()
    ok(watch(client, rollout))
    for step in range(rollout.live.shape[1]):
        feed(client, points(rollout, [step]))
    wait_for(lambda: len(inbox.messages("alarm")) == len(alarms(client)) > 0, "the alarms")
    told = next(one for one in inbox.messages("alarm") if "latency_ms" in one["text"])
    assert 'id="explanation"' in client.get(told["link"]).text


def test_a_watch_keeps_the_newest_of_its_past_that_fits_the_limit(replica, home):
    client, rollout = replica(home.settings, service={"limits": {"points": 9000}}), troubled()
    engine = client.app.state.engine

    def past():
        return watches.blocks(engine.database, watches.find(engine.database, "shop"))[0].values

    ok(watch(client, rollout))
    assert np.array_equal(past(), rollout.history[:, -600:])
    batch = points(rollout, [0])
    feed(client, [*batch, batch[0] | {"metric": "threads"}])
    assert np.array_equal(past()[:3], rollout.history[:, -450:])
