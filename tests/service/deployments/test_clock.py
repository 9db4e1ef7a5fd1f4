"""Staleness, the deadline for waiting, expiry and pruning."""

import time

import numpy as np
import pytest

from rollwatch.core.agreement import with_agreement
from rollwatch.core.dataset import Dataset
from rollwatch.lake import revisions
from rollwatch.service.runtime.jobs import tidy
from rollwatch.store import deployments, export, feedback, histories, pruning
from tests.support.service_traffic import (
    begin,
    enforce,
    finish,
    made_up,
    ok,
    play,
    points,
    read,
    send,
)

# The tests run the background work themselves.
IDLE = {"refresh_seconds": 3600}


@pytest.fixture
def skip_ahead(monkeypatch):
    def skip(seconds):
        before = time.time
        monkeypatch.setattr(time, "time", lambda: before() + seconds)

    return skip


def test_points_that_stop_go_stale_and_only_new_values_refresh(replica, skip_ahead):
    client, rollout = replica(), made_up()
    begin(client, "d", rollout)
    send(client, "d", points(rollout, range(10)))
    skip_ahead(100)
    assert read(client, "d")["verdict"] == "healthy"
    skip_ahead(100)
    stale = read(client, "d")
    assert stale["verdict"] == "waiting"
    assert "stale" in stale["reason"]
    assert send(client, "d", points(rollout, [9]))["verdict"] == "waiting"
    assert send(client, "d", [], control=points(rollout, [10]))["verdict"] == "waiting"
    assert (
        send(client, "d", points(rollout, [10], np.full((3, 12), np.nan)))["verdict"] == "waiting"
    )
    assert send(client, "d", points(rollout, [10]))["verdict"] == "healthy"


def test_finishing_keeps_the_verdict_of_that_moment(replica, skip_ahead):
    client = replica()
    for id in ("fresh", "stale"):
        play(client, id, made_up())
    play(client, "bad", made_up(faulty=True))
    finish(client, "fresh")
    skip_ahead(1000)
    finish(client, "stale")
    verdicts = [read(client, id)["verdict"] for id in ("fresh", "stale", "bad")]
    assert verdicts == ["healthy", "waiting", "rollback"]


@pytest.mark.parametrize(
    ("action", "verdict"), [("pause", "waiting"), ("pass", "waiting"), ("rollback", "rollback")]
)
def test_waiting_ends_at_the_deadline(replica, skip_ahead, action, verdict):
    client, rollout = replica(service={"on_deadline": action}), made_up()
    enforce(client)
    begin(client, "d", rollout)
    skip_ahead(800)
    assert read(client, "d")["action"] == "wait"
    skip_ahead(200)
    late = read(client, "d")
    assert (late["action"], late["verdict"]) == (action, verdict)
    assert "deadline of 900 s" in late["reason"]
    after = send(client, "d", points(rollout))["verdict"]
    assert after == ("rollback" if action == "rollback" else "healthy")


def test_the_deadline_counts_from_when_health_went_stale(replica, skip_ahead):
    client = replica()
    play(client, "d", made_up())
    skip_ahead(1000)
    assert not read(client, "d")["overdue"]
    skip_ahead(100)
    assert read(client, "d")["overdue"]


def test_time_that_rollwatch_was_down_counts_for_nothing(replica, skip_ahead):
    settings = IDLE | {"on_deadline": "rollback"}
    begin(replica(service=settings), "d", made_up())
    skip_ahead(86_400)
    restarted = replica(service=settings)
    tidy(restarted.app.state.engine)
    verdict = read(restarted, "d")
    assert (verdict["verdict"], verdict["state"], verdict["overdue"]) == ("waiting", "open", False)


def test_an_abandoned_deployment_expires_with_its_outcome_unknown(replica, skip_ahead):
    client = replica(service=IDLE)
    engine = client.app.state.engine
    for id in ("abandoned", "followed"):
        play(client, id, made_up())
    skip_ahead(4 * 3600)
    read(client, "followed")
    skip_ahead(3 * 3600)
    tidy(engine)
    gone = read(client, "abandoned")
    assert (gone["state"], gone["verdict"]) == ("expired", "waiting")
    assert read(client, "followed")["state"] == "open"
    assert [each.deployment.outcome for each in export.pending(engine.database)] == ["unknown"]
    finish(client, "abandoned", outcome="succeeded")
    assert [each.deployment.outcome for each in export.pending(engine.database)] == ["succeeded"]


def test_only_what_was_ingested_long_ago_is_pruned(replica, skip_ahead):
    client = replica(service=IDLE)
    engine = client.app.state.engine
    for id in ("ingested", "not-yet", "false"):
        play(client, id, made_up(faulty=id == "false"))
        finish(client, id)
        ok(client.post(f"/v1/deployments/{id}/labels", json={"labeler": "ana", "score": 0}))
    export.mark_ingested(engine.database, records := [*map(engine.find, ["ingested", "false"])])
    lake = Dataset.of([], step_seconds=60, deployments=[one.as_deployment for one in records])
    revisions.ingest(lake, engine.settings, source="service")
    engine.fleet.follow_lake()
    tidy(engine)
    assert read(client, "ingested")["verdict"] == "healthy"
    skip_ahead(8 * 86_400)
    tidy(engine)
    assert client.get("/v1/deployments/ingested").status_code == 404
    assert [each.deployment.id for each in export.pending(engine.database)] == ["not-yet"]
    assert not histories.of(engine.database, engine.find("false"))
    assert with_agreement(export.labels_on_rollbacks(engine.database), "normal") == {"false"}
    assert len(feedback.labels(engine.database)) == 3


def test_an_outcome_that_arrives_during_pruning_is_kept(replica, monkeypatch):
    client = replica(service=IDLE)
    database = client.app.state.engine.database
    play(client, "d", made_up())
    finish(client, "d")
    export.mark_ingested(database, [deployments.find(database, "d")])

    def write_after_the_outcome():
        monkeypatch.undo()
        finish(client, "d", outcome="succeeded")
        return database.write()

    monkeypatch.setattr(database, "write", write_after_the_outcome)
    pruning.prune(database, "d", pruning.ingested_before(time.time() + 1), time.time())
    assert [each.deployment.outcome for each in export.pending(database)] == ["succeeded"]
