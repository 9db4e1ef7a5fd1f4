"""Datasets fill the home's memory, and replays judge by it as the service does."""

import csv
from dataclasses import replace

import pytest

from rollwatch.admin.forgetting import forget
from rollwatch.admin.memory import of_service
from rollwatch.core.memory import Span
from rollwatch.core.records import Dependency, Incident, Label
from rollwatch.core.subject import Subject
from rollwatch.evaluation.examples import examples, hindsight_in
from rollwatch.labels.memory import recall
from rollwatch.lake import revisions, snapshots
from rollwatch.settings import Settings
from rollwatch.sources.files.writer import write_dataset
from rollwatch.steps import inputs, remembering
from rollwatch.steps.remembering import remember, remember_lake
from rollwatch.store import feedback, late_faults, strikes
from rollwatch.store.database import open_database
from tests.support.habit_fleet import habit_fleet
from tests.support.service_traffic import begin, finish, ok, points, send

FLEET = habit_fleet()
JVM = FLEET.deployments[:9]
GOOD = {f"jvm-{at}": "outcome" for at in (0, 1, 2, 5, 6, 8)} | {"jvm-4": "label"}


@pytest.fixture
def settings(tmp_path):
    return Settings(home=tmp_path / "home")


def good(settings):
    with open_database(settings) as db:
        return {one.deployment_id: one.standing for one in recall(db, settings, ["jvm"], 2**40)}


def less(*numbers):
    return {id: by for id, by in GOOD.items() if int(id[4:]) not in numbers}


def only(deployments):
    ids = {one.id for one in deployments}
    labels = tuple(one for one in FLEET.labels if one.deployment_id in ids)
    return replace(FLEET, deployments=tuple(deployments), labels=labels)


def serve(client, one, id=None):
    rollout, id = FLEET.rollout(one), id or one.id
    begin(client, id, replace(rollout, history=rollout.history[:, -900:]))
    send(client, id, points(rollout), control=points(rollout, None, rollout.control))
    for label in (each for each in FLEET.labels if each.deployment_id == one.id):
        body = {"labeler": label.labeler, "score": label.score}
        ok(client.post(f"/v1/deployments/{id}/labels", json=body))
    return finish(client, id, outcome=one.outcome)["verdict"]


def scored(rollwatch, dataset, folder, home):
    write_dataset(dataset, folder)
    said = rollwatch("score", "--data", folder, "--home", home, "--out", out := folder / "out.csv")
    assert said.status == 0, said.err
    return {
        row["deployment_id"]: row["verdict"] for row in csv.DictReader(out.read_text().split("\n"))
    }


def test_a_run_up_to_a_time_knows_no_later_late_fault(settings):
    fault = late_faults.LateFault("jvm", "d", 660, 720, 600, 0, 300, "after", "", {})
    with open_database(settings) as db, db.write() as connection:
        late_faults.put(db, connection, fault)
    known = [hindsight_in(settings, until).late_faults for until in (660, 661, None)]
    assert known == [(), (fault.release,), (fault.release,)]


def test_a_run_up_to_a_time_takes_no_later_label_from_the_memory(settings):
    until, (normal, faulty) = JVM[-1].end, only(JVM).labels
    labels = (replace(normal, at=until + 1), replace(faulty, at=until))
    revisions.ingest(replace(only(JVM), labels=labels), settings, source="test")
    remember_lake(past := revisions.open_lake(settings, until), settings)
    assert (past.labels, good(settings)) == ((faulty,), GOOD)


def test_the_service_and_score_give_the_same_verdicts(replica, rollwatch, tmp_path):
    client = replica()
    served = {one.id: serve(client, one) for one in FLEET.deployments}
    assert served == scored(rollwatch, FLEET, tmp_path / "data", tmp_path / "empty")
    stopped = {id for id, verdict in served.items() if verdict != "healthy"}
    assert stopped == {"jvm-0", *(f"{name}-{at}" for name in ("jvm", "go") for at in (3, 4, 7))}


def test_a_backtest_fills_the_memory_for_the_service_and_for_score(
    replica, rollwatch, settings, tmp_path
):
    write_dataset(only(JVM[:5]), past := tmp_path / "past")
    assert rollwatch("backtest", "--data", past, "--home", settings.home).status == 0
    assert good(settings) == less(5, 6, 8)
    later = only(JVM[6:7])
    assert scored(rollwatch, later, tmp_path / "a", tmp_path / "empty") == {"jvm-6": "rollback"}
    assert scored(rollwatch, later, tmp_path / "b", settings.home) == {"jvm-6": "healthy"}
    assert serve(replica(settings), JVM[6]) == "healthy"
    with open_database(settings) as db:
        strikes.strike(db, Span("jvm", JVM[4].start, JVM[4].end), "jvm-4", "bo", "a leak")
    assert scored(rollwatch, only(JVM[:7]), tmp_path / "c", settings.home)["jvm-6"] == "rollback"


def test_a_correction_counts_and_nothing_is_measured_twice(settings):
    assert remember(FLEET, settings, "folder") == 18
    assert good(settings) == GOOD
    corrected = replace(
        FLEET,
        deployments=(replace(JVM[0], outcome="failed"), *FLEET.deployments[1:]),
        labels=(Label("jvm-3", "ana", 1), Label("jvm-7", "ana", 3)),
        incidents=(Incident("jvm", JVM[1].end + 60, JVM[1].end + 120),),
    )
    assert remember(corrected, settings, "folder") == 0
    assert remember(replace(FLEET, labels=()), settings, "source") == 0
    assert good(settings) == less(0, 1, 4) | {"jvm-3": "label"}
    with open_database(settings) as db:
        feedback.put_label(db, "jvm-7", "ana", 0, "ana")
    assert good(settings)["jvm-7"] == "label"


def test_only_the_latest_releases_and_the_labelled_ones_are_measured(settings, monkeypatch):
    monkeypatch.setattr(remembering, "RELEASES", 1)
    monkeypatch.setattr(remembering, "SPARE", 1)
    assert remember(only(JVM), settings, "folder") == 4
    assert good(settings) == less(0, 1, 2, 5)


@pytest.mark.parametrize("served_first", [True, False])
def test_a_release_with_an_id_in_each_source_counts_once(served_first, replica, settings):
    client = replica(settings)
    steps = [lambda: remember(only(JVM), settings, "folder"), lambda: serve(client, JVM[8], "own")]
    said = [step() for step in steps[:: -1 if served_first else 1]]
    assert (8 if served_first else 9) in said
    assert good(settings) == less(8) | {"own": "outcome"}
    feedback.put_label(client.app.state.engine.database, "jvm-8", "bo", 3, "bo")
    assert good(settings) == less(8)


def test_the_lake_is_followed_but_for_what_was_said_in_the_console(settings):
    def ingest(dataset):
        revisions.ingest(dataset, settings, source="files")
        inputs.from_service(settings)
        remember_lake(revisions.open_lake(settings), settings)

    with open_database(settings) as db:
        feedback.put_label(db, "jvm-0", "bo", 3, "bo")
        ingest(FLEET)
        assert good(settings) == less(0)
        feedback.remove_label(db, "jvm-0", "bo", "bo")
        assert good(settings) == GOOD
        forget(settings, db, Subject(deployment="jvm-1"), "bo", "")
        forget(
            settings, db, Subject(service="jvm", span=(JVM[2].start, JVM[2].start + 60)), "bo", ""
        )
    ingest(FLEET)
    remember(FLEET, settings, "folder")
    assert good(settings) == less(1, 2)


def test_what_the_lake_no_longer_lists_leaves_the_memory(settings):
    remember(FLEET, settings, "lake")
    revisions.ingest(only(JVM[1:]), settings, source="files")
    remember_lake(revisions.open_lake(settings), settings)
    assert good(settings) == less(0)


def test_training_is_given_the_strikes_and_none_of_the_homes_traces(settings):
    revisions.ingest(FLEET, settings, source="files")
    remember_lake(lake := revisions.open_lake(settings), settings)
    with open_database(settings) as db:
        strikes.strike(db, span := Span("jvm", JVM[0].start, JVM[0].end), "jvm-0", "bo", "noise")
    dataset, _ = examples(snapshots.take(lake, settings), settings)
    assert (dataset.struck, dataset.remembered) == ((span,), ())


def test_a_run_leaves_each_service_with_a_memory(trained_home, rollwatch, tmp_path):
    home = trained_home.copy(tmp_path / "copy").home
    services = rollwatch("memory", "list", "--json", "--home", home).json["services"]
    assert services and all(any(row["remembered"] for row in one["releases"]) for one in services)


def test_normal_beside_a_dependencys_fault_is_remembered_as_a_replay_has_it(settings):
    excused = JVM[4]
    faulty = replace(excused, id="db", services=("db",))
    dataset = replace(only([*JVM, faulty]), dependencies=(Dependency("jvm", "db"),))
    remember(replace(dataset, labels=(*dataset.labels, Label("db", "ann", 3))), settings, "folder")
    assert good(settings) == GOOD | {excused.id: "outcome"}
    with open_database(settings) as db:
        shown = of_service(db, settings, "jvm", JVM[-1].end)["releases"]
    [why] = [one["why"] for one in shown if one["deployment_id"] == excused.id]
    assert why.endswith("called it normal, beside a dependency's fault, so it forgives nothing")
    remember(replace(dataset, labels=(*dataset.labels, Label("db", "ann", 0))), settings, "folder")
    assert good(settings) == GOOD
