"""Withdrawn labelers, settled deployments, and the times of labels."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rollwatch.admin.forgetting import forget
from rollwatch.core.moderation import Moderation
from rollwatch.core.records import Label
from rollwatch.core.subject import Subject
from rollwatch.labels.memory import recall
from rollwatch.lake import revisions, snapshots
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset
from rollwatch.sources.files.writer import write_dataset
from rollwatch.steps import ingestion, inputs
from rollwatch.steps.remembering import remember_lake, with_memory
from rollwatch.store import feedback, label_scores, moderation
from rollwatch.store.database import open_database
from tests.support.habit_fleet import habit_fleet

FLEET = replace(habit_fleet(), labels=(Label("jvm-4", "ana", 0), Label("jvm-5", "ana", 0)))
NAMES = st.sampled_from(["ana", "bo", "cy"])


@pytest.fixture
def settings(tmp_path):
    return Settings(home=tmp_path / "home")


@pytest.fixture
def db(settings):
    revisions.ingest(FLEET, settings, source="folder")
    remember_lake(revisions.open_lake(settings), settings)
    with open_database(settings) as database:
        yield database


def called_normal(db, settings):
    found = recall(db, settings, ["jvm"], 2**40)
    return {one.deployment_id for one in found if one.standing == "label"}


def next_version(settings):
    """The labels that the steps after an ingest see."""
    inputs.from_service(settings)
    given = {"revision": revisions.revision(settings)}
    context = SimpleNamespace(settings=settings, options=SimpleNamespace(until=None), given=given)
    version = snapshots.take(ingestion._lake(context), settings)
    labels = snapshots.open_snapshot(version, settings).labels
    return version, {(one.deployment_id, one.labeler, one.score) for one in labels}


@given(st.dictionaries(NAMES, st.integers(-1, 3)), st.frozensets(NAMES), st.none() | NAMES)
def test_labels_and_scores_are_counted_alike(scores, withdrawn, settler):
    rules = Moderation(withdrawn, {"d": settler} if settler else {})
    counted = rules.counted(Label("d", *each) for each in scores.items())
    assert {one.labeler: one.score for one in counted} == rules.counted_scores("d", scores)


def test_a_withdrawal_acts_on_the_memory_at_once_and_on_the_next_data_version(db, settings):
    feedback.put_label(db, "jvm-6", "ana", 0, "ana")
    feedback.put_label(db, "jvm-5", "bo", 1, "bo")
    before = next_version(settings)
    assert called_normal(db, settings) == {"jvm-4", "jvm-5", "jvm-6"}
    assert moderation.set_withdrawn(db, "ana", True, "lead", "never looks")
    assert not moderation.set_withdrawn(db, "ana", True, "lead", "again")
    assert called_normal(db, settings) == {"jvm-5"}
    assert with_memory(FLEET, settings).labels == ()
    assert next_version(settings)[1] == {("jvm-5", "bo", 1)}
    moderation.set_withdrawn(db, "ana", False, "boss", "a mistake")
    assert called_normal(db, settings) == {"jvm-4", "jvm-5", "jvm-6"}
    assert next_version(settings) == before
    assert [(one.action, one.by, one.reason) for one in moderation.trail(db)] == [
        ("withdrew", "lead", "never looks"),
        ("restored", "boss", "a mistake"),
    ]


def test_postgresql_keeps_the_same(settings, postgres_url):
    with open_database(settings.changed(stores={"database": postgres_url})) as db:
        feedback.put_label(db, "d", "ana", 3, "ana")
        feedback.settle(db, Label("d", "lead", 0), "a planned cache")
        assert moderation.set_withdrawn(db, "bo", True, "lead", "never looks")
        assert moderation.in_force(db) == Moderation(frozenset({"bo"}), {"d": "lead"})
        assert moderation.reopen(db, "d", "lead", "unsure") and len(feedback.labels(db)) == 2
        label_scores.keep(db, label_scores.Scores({"d": 1.5, "e": None, "f": 0.0}, "x", 1.0))
        label_scores.keep_only(db, {"d", "e"})
        assert label_scores.latest(db) == ({"d": 1.5, "e": None}, "x", 1.0)


def test_a_settlement_overrules_every_other_label_while_its_own_stands(db, settings):
    feedback.put_label(db, "jvm-4", "bo", 3, "bo")
    assert "jvm-4" not in called_normal(db, settings)
    feedback.settle(db, Label("jvm-4", "lead", 0), "a planned cache")
    feedback.put_label(db, "jvm-4", "cy", 3, "cy")
    assert "jvm-4" in called_normal(db, settings)
    assert next_version(settings)[1] == {("jvm-4", "lead", 0), ("jvm-5", "ana", 0)}
    feedback.remove_label(db, "jvm-4", "lead", "lead")
    feedback.put_label(db, "jvm-4", "lead", 0, "lead")
    assert "jvm-4" not in called_normal(db, settings)
    assert [one.action for one in moderation.trail(db)] == ["settled", "reopened"]
    forget(settings, db, Subject(deployment="jvm-4"), "lead", "a test")
    assert moderation.trail(db) == []


def test_times_reach_snapshots_and_folders_and_saying_it_again_changes_nothing(
    db, settings, tmp_path
):
    feedback.put_label(db, "jvm-6", "bo", 0, "bo")
    [first], (version, _) = feedback.labels(db), next_version(settings)
    feedback.put_label(db, "jvm-6", "bo", 0, "bo")
    assert next_version(settings)[0] == version
    stored = snapshots.open_snapshot(version, settings)
    assert [one.at for one in stored.labels] == [None, None, first.at]
    write_dataset(stored, tmp_path / "out")
    read = read_dataset(tmp_path / "out", settings).labels
    assert [one.at for one in read] == [None, None, int(first.at)]
