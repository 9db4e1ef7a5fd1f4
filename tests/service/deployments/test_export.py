"""What the next ingest gets from the service."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rollwatch.core.agreement import with_agreement
from rollwatch.core.dataset import Dataset
from rollwatch.core.records import FalseAlarm, Incident, Label
from rollwatch.service.deployments.opening import Opening
from rollwatch.store import export, feedback
from rollwatch.store.points import Points, Strip
from tests.support.service_traffic import (
    START,
    begin,
    enforce,
    finish,
    made_up,
    ok,
    play,
    points,
    send,
)


def test_a_dataset_gives_back_the_rollout_that_was_sent(replica):
    client = replica()
    sent = replace(made_up(), control=made_up(seed=1).live)
    sent.live[0, 3] = sent.history[1, 9] = np.nan
    begin(
        client, "d", sent, metadata={"replicas": 3, "hotfix": True, "split": "test", "outcome": "x"}
    )
    send(client, "d", points(sent), control=points(sent, values=sent.control))
    play(client, "still-open", sent)
    finish(client, "d", outcome="succeeded")
    database = client.app.state.engine.database
    (finished,) = export.pending(database)
    dataset = Dataset.of(
        [], step_seconds=60, deployments=[finished.deployment], own={"d": finished.own}
    )
    got = dataset.rollout(finished.deployment)
    assert (got.series, got.first_slot) == (sent.series, sent.first_slot)
    assert got.metadata == {"replicas": 3, "hotfix": "true"}
    assert_array_equal(got.history[:, -400:], sent.history)
    assert_array_equal(got.live, sent.live)
    assert_array_equal(got.control, sent.control)
    export.mark_ingested(database, [finished.record])
    assert list(export.pending(database)) == []


def test_each_is_given_to_the_lake_at_its_own_step(replica):
    client = replica()
    play(client, "coarse", made_up(step_seconds=300))
    play(client, "fine", made_up(step_seconds=30))
    begin(client, "empty", made_up())
    for id in ("coarse", "fine", "empty"):
        finish(client, id)
    assert [
        (one.own.live["shop"].step_seconds, one.deployment.end - one.deployment.start)
        for one in export.pending(client.app.state.engine.database)
    ] == [(300, 3600), (30, 360), (60, 0)]


@pytest.mark.parametrize(
    ("origin", "enforced", "faulty", "reported", "exported"),
    [
        ("argo", True, True, "rolled_back", "rolled_back_by_rollwatch"),
        ("argo", True, True, None, "rolled_back_by_rollwatch"),
        ("argo", True, True, "succeeded", "succeeded"),
        ("argo", True, False, "rolled_back", "rolled_back"),
        ("argo", False, True, "rolled_back", "rolled_back"),
        ("api", False, True, "rolled_back", "rolled_back_by_rollwatch"),
    ],
)
def test_its_own_rollbacks_are_no_evidence(replica, origin, enforced, faulty, reported, exported):
    client, rollout = replica(), made_up(faulty)
    engine = client.app.state.engine
    if enforced:
        enforce(client)
    rows = zip(rollout.series, rollout.history, strict=True)
    history = [Strip(*key, rollout.time_of(-400), values) for key, values in rows]
    engine.open(Opening("d", ["shop"], START, 60, history=history, origin=origin))
    engine.observe("d", Points.of(tuple(point.values()) for point in points(rollout)))
    engine.finish("d", reported)
    assert [each.deployment.outcome for each in export.pending(engine.database)] == [exported]


def test_labels_can_change_and_confirm_a_false_rollback(replica):
    client = replica()
    database = client.app.state.engine.database
    play(client, "d", made_up(faulty=True))
    for labeler, score, is_false in [
        ("ana", -1, False),
        ("ana", 1, True),
        ("bo", 3, False),
        ("cy", 0, False),
        ("bo", 0, True),
    ]:
        ok(client.post("/v1/deployments/d/labels", json={"labeler": labeler, "score": score}))
        called_normal = with_agreement(export.labels_on_rollbacks(database), "normal")
        assert sorted(called_normal) == ["d"] * is_false
    assert feedback.labels(database, "d") == [
        Label("d", "ana", 1),
        Label("d", "bo", 0),
        Label("d", "cy", 0),
    ]


def test_marks_become_incidents_until_they_are_taken_back(replica):
    database = replica().app.state.engine.database
    first = feedback.add_mark(database, "shop", 0, 60, "incident", "ana", ["cpu"])
    feedback.add_mark(database, "shop", 120, 180, "false_alarm", "ana")
    assert export.incidents(database) == [Incident("shop", 0, 60, metrics=("cpu",))]
    feedback.remove_mark(database, first, "bo")
    assert export.incidents(database) == []
    held = [Incident("shop", 0, 60), Incident("shop", 600, 660), FalseAlarm("shop", 120, 180)]
    assert export.withdrawn(database, held) == [Incident("shop", 0, 60)]
    feedback.add_mark(database, "shop", 0, 60, "incident", "cy")
    assert export.withdrawn(database, held) == []
    assert export.false_alarms(database) == [FalseAlarm("shop", 120, 180)]
