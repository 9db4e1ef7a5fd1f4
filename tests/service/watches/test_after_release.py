"""The watch that follows a release, and what its late faults teach."""

import html
import math
import re
import time
from dataclasses import replace

import numpy as np
import pytest

from rollwatch.admin.forgetting import forget
from rollwatch.core.dates import parse_time
from rollwatch.core.subject import Subject
from rollwatch.core.time import HOUR, iso
from rollwatch.decision.memory import PastMemory
from rollwatch.evaluation.examples import examples
from rollwatch.labels.memory import recall
from rollwatch.lake import revisions, snapshots
from rollwatch.steps.inputs import from_service
from rollwatch.steps.operations import tidying
from rollwatch.steps.remembering import with_memory
from rollwatch.store import deployments, feedback, late_faults, tables, watches
from tests.support.console_pages import get, proof_in, text_of
from tests.support.servers import wait_for
from tests.support.service_traffic import (
    START,
    begin,
    finish,
    made_up,
    ok,
    opening,
    points,
    read,
    send,
)

CPU, LATENCY, MEMORY = range(3)
ROLLOUT, ONSET, STEPS = 10, 40, 70
WATCH, POINTS = "/v1/services/shop/watch", "/v1/services/shop/observations"


def stay(row=LATENCY, factor=3, since=ONSET, hours_later=0, service="shop", history=400):
    """A release and the hour after it."""
    rollout = made_up(steps=STEPS, history=history, seed=abs(hours_later))
    rollout.live[row, since:] *= factor
    series = tuple(key._replace(service=service) for key in rollout.series)
    return replace(rollout, first_slot=rollout.first_slot + 60 * hours_later, series=series)


def roll_out(client, id, rollout, outcome="succeeded", **extra):
    begin(client, id, rollout, **extra)
    send(client, id, points(rollout, range(ROLLOUT)))
    return finish(client, id, outcome=outcome)


def post(client, rollout, steps=range(ROLLOUT, STEPS)):
    address = f"/v1/services/{rollout.series[0].service}/observations"
    return client.post(address, json={"points": points(rollout, steps)})


def after(client, id):
    [watch] = read(client, id)["after_release"]
    return watch


def watched(client, id, rollout, **extra):
    roll_out(client, id, rollout, **extra)
    ok(post(client, rollout))
    return after(client, id)


def test_a_late_fault_names_its_release_once_across_replicas_and_rolls_nothing_back(replica, inbox):
    site = {"notifications": inbox.settings(), "service": {"public_url": "http://testserver"}}
    clients, rollout = [replica(**site), replica(**site)], stay()
    ok(clients[0].put("/v1/modes", json={"mode": "enforce"}))
    [before] = roll_out(clients[0], "v2", rollout)["after_release"]
    assert (before["status"], before["watching"]) == ("waiting", True)
    assert POINTS in before["reason"]
    said = [
        ok(post(clients[step // 7 % 2], rollout, [step]))["status"]
        for step in range(ROLLOUT, STEPS)
    ]
    assert set(said[: ONSET - ROLLOUT]) == {"normal"}
    assert said[-1] == "alarm"

    verdict = read(restarted := replica(**site), "v2")
    assert (verdict["verdict"], verdict["action"]) == ("healthy", "pass")
    [watch] = verdict["after_release"]
    [alarm] = watch["alarms"]
    assert (watch["status"], watch["detector_version"]) == ("alarm", "built-in")
    assert (alarm["began"], alarm["since"]) == ("after", iso(START + 60 * ONSET))
    assert alarm["end"] == iso(START + 60 * STEPS)
    assert alarm["evidence"][0]["metric"] == "latency_ms"
    [listed] = ok(restarted.get("/v1/services/shop/alarms"))["alarms"]
    assert (listed["deployment_id"], listed["began"]) == ("v2", "after")

    [told] = wait_for(lambda: inbox.messages("alarm"), "the message")
    assert "v2" in told["title"]
    assert "30 min after its rollout" in told["text"]
    assert alarm["explanation"] in text_of(restarted.get(told["link"]).text)

    at_once = watched(restarted, "twin", stay(service="twin"))["alarms"]
    assert [one["start"] for one in at_once] == [alarm["start"]]


def test_only_harm_alarms(replica):
    client, expected = replica(), {"metadata": {"expected_change": "latency_ms +150%"}}
    hiccup = stay(factor=1, service="hiccup")
    hiccup.live[LATENCY, ONSET : ONSET + 2] *= 10
    for rollout, extra in (
        (stay(MEMORY, 1.2, since=0, service="larger"), {}),
        (stay(factor=0.3, service="faster"), {}),
        (stay(factor=2, service="announced"), expected),
        (hiccup, {}),
    ):
        name = rollout.series[0].service
        watch = watched(client, name, rollout, **extra)
        assert (watch["status"], watch["alarms"]) == ("normal", []), name
        assert ok(client.get(f"/v1/services/{name}/alarms"))["alarms"] == []


def test_an_alarm_says_whether_the_change_began_with_the_release(replica):
    client = replica(decision={"metrics": {"latency_ms": {"max": 200}}})
    leak = stay(factor=1, service="leak")
    leak.live[MEMORY] *= 1 + 0.01 * np.arange(STEPS)
    older = stay(since=0, service="older")
    older.history[LATENCY, -4:] *= 3
    for name, rollout, began in (("leak", leak, "with"), ("older", older, "before")):
        assert [one["began"] for one in watched(client, name, rollout)["alarms"]] == [began]
    assert [one.service for one in late_faults.spans(client.app.state.engine.database)] == ["leak"]


def test_an_earlier_fault_does_not_hide_the_next_or_pass_to_the_next_release(replica):
    client, first = replica(), stay(factor=30)
    watched(client, "v1", first)
    second = stay(factor=2, hours_later=2)
    second.history[:, -120 : STEPS - 120] = first.live
    assert watched(client, "v2", second)["status"] == "alarm"
    third = stay(factor=2, since=0, hours_later=3)
    third.history[:, -60:] = second.live[:, :60]
    assert watched(client, "v3", third)["status"] == "normal"


def test_slow_starts_in_the_past_do_not_hide_a_late_fault(replica):
    client, last = replica(), stay(factor=2, hours_later=8, history=600)
    last = replace(
        last, series=(last.series[CPU]._replace(metric="request_rate"), *last.series[1:])
    )
    last.history[CPU] *= 100
    last.live[CPU] *= 100
    for hour in range(0, 8, 2):
        roll_out(client, f"v{hour}", stay(factor=1, hours_later=hour))
        last.history[LATENCY, 120 + 60 * hour :][:2] *= 8
    assert watched(client, "v8", last)["status"] == "alarm"


@pytest.mark.parametrize("database", ["sqlite", "postgresql"])
def test_it_lasts_for_the_set_time_or_until_the_next_release(replica, request, database):
    stores = {"database": request.getfixturevalue("postgres_url")} if database != "sqlite" else {}
    client = replica(stores=stores, service={"after_release_hours": 0.25})
    watch = watched(client, "v1", stay())
    assert (watch["watching"], watch["status"], watch["alarms"]) == (False, "normal", [])
    assert iso(START + 60 * (ROLLOUT + 15)) in watch["reason"]
    assert client.get(WATCH).status_code == 404

    client = replica(stores=stores)
    second, third = stay(factor=1, hours_later=2), stay(hours_later=4)
    watched(client, "v2", second)
    roll_out(client, "replayed", stay(hours_later=1))
    assert read(client, "replayed")["after_release"] == []
    assert after(client, "v2")["watching"]
    assert watched(client, "v3", third)["status"] == "alarm"
    assert after(client, "v2")["alarms"] == []
    assert "the next release, v3, began" in after(client, "v2")["reason"]
    engine = client.app.state.engine
    forget(engine.settings, engine.database, Subject("v3"), "dana", "a test")
    assert late_faults.find(engine.database) == watches.watched(engine.database) == []


def test_only_a_release_that_stays_is_watched(replica):
    client = replica()
    for hour, outcome in enumerate(("rolled_back", "unknown")):
        assert roll_out(client, outcome, stay(hours_later=hour), outcome)["after_release"] == []
    assert roll_out(client, "stopped", stay(since=1, hours_later=2), None)["after_release"] == []
    assert finish(client, "stopped", outcome="succeeded")["after_release"][0]["watching"]
    assert watched(client, "v4", stay(factor=1, hours_later=3), outcome=None)["watching"]
    assert not finish(client, "v4", outcome="failed")["after_release"][0]["watching"]
    assert client.get(WATCH).status_code == 404
    never = replica(service={"after_release_hours": 0})
    assert roll_out(never, "v5", stay(hours_later=5))["after_release"] == []


def test_silence_is_not_health_and_ends_in_time(replica, monkeypatch):
    client, now = replica(), time.time
    roll_out(client, "mute", stay(service="mute"))
    assert watched(client, "v1", stay(factor=1))["status"] == "normal"
    monkeypatch.setattr(time, "time", lambda: now() + HOUR)
    assert (after(client, "v1")["status"], after(client, "v1")["watching"]) == ("waiting", True)
    monkeypatch.setattr(time, "time", lambda: now() + 25 * HOUR)
    monkeypatch.setattr(client.app.state.engine.pulse, "steady_since", lambda _: 0)
    wait_for(lambda: not after(client, "mute")["watching"], "the end")
    assert after(client, "mute")["status"] == "waiting"
    assert watches.watched(client.app.state.engine.database) == []


def test_the_champion_follows_a_release_and_a_persons_watch_is_left_as_it_is(replica, home):
    client = replica(home.settings, service={"limits": {"watched_services": 3}})
    own = watched(client, "own", stay(factor=20, service="own", history=1500))
    assert (own["status"], own["detector_version"]) == ("alarm", "1")

    rollout, twin = (stay(factor=20, service=name, history=1500) for name in ("shop", "twin"))
    for one in (rollout, twin):
        body = {key: opening(one)[key] for key in ("step_seconds", "history")}
        ok(client.put(f"/v1/services/{one.series[0].service}/watch", json=body))
    roll_out(client, "v1", rollout)
    said, alone = (ok(post(client, one, range(STEPS))) for one in (rollout, twin))
    # Only the released service had its launch excused.
    assert said | {"service": "twin"} == alone | {"score": pytest.approx(alone["score"])}
    assert after(client, "v1")["alarms"][0]["began"] == "after"
    begin(client, "v2", stay(hours_later=2))
    assert ok(client.get(WATCH)) == said

    roll_out(client, "old", stay(service="twin", hours_later=-10_000))
    ok(post(client, stay(service="twin", hours_later=2), [0]))
    assert (after(client, "old")["watching"], after(client, "old")["status"]) == (False, "waiting")

    roll_out(client, "late", late := stay(service="late"))
    assert post(client, late).status_code == 429
    assert "watched_services" in after(client, "late")["reason"]
    ok(client.put("/v1/services/new/watch", json={"step_seconds": 60}))
    assert watches.watched(client.app.state.engine.database) == ["new", "shop", "twin"]
    assert client.put("/v1/services/more/watch", json={"step_seconds": 60}).status_code == 429
    ok(client.delete("/v1/services/late/watch"))
    assert "stopped it" in after(client, "late")["reason"]


def test_only_a_champion_alarms_on_a_metric_of_unknown_direction(replica, home):
    def unnamed(service, factor):
        rollout = stay(MEMORY, factor, service=service, history=1500)
        *named, last = rollout.series
        return replace(rollout, series=(*named, last._replace(metric="m7")))

    assert watched(replica(), "alone", unnamed("alone", 20))["status"] == "normal"
    client = replica(home.settings)
    [alarm] = watched(client, "large", unnamed("large", 20))["alarms"]
    assert (alarm["began"], alarm["evidence"][0]["metric"]) == ("after", "m7")
    assert watched(client, "small", unnamed("small", 1.05))["status"] == "normal"


def test_a_polled_release_needs_no_set_up(replica, stub_prometheus):
    breaks_at = math.inf
    stub_prometheus.value = lambda query, at: (
        (100 + 3 * math.sin(at * at)) * (9 if at > breaks_at else 1)
    )
    metrics = {"latency_ms": {"query": "whole", "live": 'new{revision="$revision"}'}}
    limit = {"metrics": {"latency_ms": {"max": 500}}}
    source = {"url": stub_prometheus.url, "metrics": metrics, "settle_seconds": 0}
    client = replica(prometheus=source | {"history_days": 0.005}, decision=limit)
    body = {"services": ["shop"], "start": int(time.time()) - 15, "step_seconds": 1}
    ok(client.put("/v1/deployments/v1", json=body | {"scope": {"revision": "a"}}))
    wait_for(lambda: read(client, "v1")["verdict"] == "healthy", "the verdict")
    finish(client, "v1", outcome="succeeded")
    wait_for(lambda: after(client, "v1")["status"] == "normal", "the watch")
    breaks_at = time.time()
    wait_for(lambda: after(client, "v1")["status"] == "alarm", "the alarm")


@pytest.fixture
def failed_late(replica):
    """Five releases, of which the second failed late."""
    client = replica()
    for number in range(5):
        watched(client, f"v{number}", stay(factor=3 if number == 1 else 1, hours_later=2 * number))
    return client


def hindsight(client):
    """What the service's memory, a replay's, the bot and the queue make of v1."""
    engine = client.app.state.engine
    settings = engine.settings
    from_service(settings)
    lake = revisions.open_lake(settings)
    trained_on, truths = examples(snapshots.take(lake, settings), settings, with_bot=True)
    remembered = [
        [one.deployment_id for one in recall(engine.database, settings, ["shop"], 2**40)],
        *(
            [one.id for one, _ in PastMemory(dataset, settings).sources("shop", 2**40)]
            for dataset in (with_memory(lake, settings), trained_on)
        ),
    ]
    first = '<h2 id="current">v1</h2>' in get(client, "label")
    return ["v1" in ids for ids in remembered], truths["v1"], first


def test_a_late_fault_counts_against_its_release_until_a_person_says_otherwise(failed_late):
    client, database = failed_late, failed_late.app.state.engine.database
    remembered, truth, first = hindsight(client)
    assert (remembered, first) == ([False] * 3, True)
    assert (truth.faulty, truth.by, truth.basis) == (True, "bot", "late_fault")
    assert truth.weight < 1
    assert "a late fault followed it" in text_of(get(client, "service", name="shop"))

    [alarm], page = after(client, "v1")["alarms"], get(client, "deployment", id="v1")
    assert "<title>v1: late fault" in page
    assert client.get(html.unescape(re.search('href="([^"]*)">See the series', page)[1])).is_success
    mark = {"service": "shop", "start": parse_time(alarm["start"]), "proof": proof_in(page)}
    assert client.post("/console/false-alarm", data=mark | {"start": 0}).status_code == 404
    assert client.post("/console/false-alarm", data=mark).status_code == 200
    remembered, truth, first = hindsight(client)
    assert (remembered, truth.faulty, first) == ([True] * 3, False, False)
    assert after(client, "v1")["alarms"][0]["marked_false"]

    feedback.remove_mark(database, feedback.marks(database)[0].id, "dana")
    assert len(late_faults.spans(database)) == 1
    ok(client.post("/v1/deployments/v1/labels", json={"labeler": "dana", "score": 0}))
    remembered, truth, first = hindsight(client)
    assert (remembered, truth.faulty, first) == ([True] * 3, False, False)


def test_a_late_fault_outlasts_retention_for_as_long_as_its_release_is_known(failed_late):
    engine = failed_late.app.state.engine
    database, settings = engine.database, engine.settings.changed(service={"keep_days": 0})
    from_service(settings)
    tidying.prune(settings, time.time() + 1)
    assert [one.id for one in deployments.listing(database)] == ["v4"]
    assert "30 min after its rollout" in text_of(get(failed_late, "deployment", id="v1"))
    with database.write() as connection:
        connection.execute(tables.releases.delete())
    tidying.prune(settings, time.time())
    assert len(late_faults.find(database)) == 1
    late_faults.forget_unused(database, lake=[])
    assert late_faults.find(database) == []


@pytest.mark.parametrize(
    "subject",
    [Subject("v1"), Subject(service="shop"), Subject(span=(START + 60 * ONSET, START + HOUR))],
)
def test_forgetting_reaches_late_faults(replica, subject):
    client = replica()
    engine = client.app.state.engine
    assert watched(client, "v1", stay())["alarms"]
    forget(engine.settings, engine.database, subject, "dana", "a test")
    assert late_faults.find(engine.database) == []
    assert watches.alarms(engine.database, "shop") == []
    assert watches.watched(engine.database) == ["shop"] * bool(subject.span)
