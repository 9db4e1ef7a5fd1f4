"""Marks are layers: one that is added and removed again leaves all as it was."""

import random
from dataclasses import replace

import numpy as np
import pytest
from alembic import command
from alembic.config import Config

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Incident, ServiceFrame
from rollwatch.errors import NotFoundError, StaleError
from rollwatch.lake import revisions
from rollwatch.service.console.catalog import Lake
from rollwatch.service.console.labelled_ranges import labelled_ranges
from rollwatch.settings import Settings
from rollwatch.steps.inputs import from_service
from rollwatch.store import feedback, late_faults, tables
from rollwatch.store.database import Database, open_database
from rollwatch.store.migrations.upgrade import FOLDER

KINDS, MINUTES = ("incident", "false_alarm"), 8
SERVICES = [f"service-{number}" for number in range(12)]


def drawn(rng, service):
    """Few times, so that marks often touch, nest and coincide."""
    start, end = sorted(60 * minute for minute in rng.sample(range(MINUTES + 1), 2))
    said = {"kind": rng.choice(KINDS), "by": rng.choice(("ana", "bo"))}
    said |= {"metrics": rng.sample(("cpu", "lag"), 1), "comment": f"note {rng.random()}"}
    return {"service": service, "start": start, "end": end, **said}


def kinds_by_minute(marks):
    """The slow, plain way: the newest word on each minute stands."""
    return {
        (one["service"], minute): one["kind"]
        for one in marks
        for minute in range(one["start"], one["end"], 60)
    }


@pytest.fixture
def settings(tmp_path):
    return Settings(home=tmp_path)


@pytest.mark.parametrize("seed", range(2))
def test_adding_and_removing_a_mark_leaves_all_as_it_was(settings, seed):
    rng, given = random.Random(seed), {}
    filed = [Incident(name, 120, 300, "outage") for name in SERVICES]
    frame = ServiceFrame("shop", ("cpu",), 0, 60, np.ones((1, MINUTES)))
    revisions.ingest(Dataset.of([frame], incidents=filed), settings, source="files")

    def listed():
        stored = revisions.rows(settings, revisions.revision(settings), Incident)
        return labelled_ranges(db, Lake(incidents=stored))

    def everything():
        at_once = listed()
        from_service(settings)
        lake = revisions.open_lake(settings)
        assert listed() == at_once
        assert {(x.service, x.start, x.end) for x in (*lake.incidents, *lake.false_alarms)} == {
            (name, *part) for name, rows in at_once.items() for row in rows for part in row.parts
        }
        assert kinds_by_minute(map(vars, feedback.marks(db))) == kinds_by_minute(given.values())
        return at_once, lake.incidents, lake.false_alarms, feedback.marks(db)

    def add_one_to_each():
        marks = [drawn(rng, name) for name in SERVICES]
        added = {feedback.add_mark(db, **one): one for one in marks}
        given.update(added)
        return added

    def remove(ids):
        for id in ids:
            feedback.remove_mark(db, id, "cy")
            del given[id]

    with open_database(settings) as db:
        for _ in range(6):
            add_one_to_each()
            remove(rng.sample(sorted(given), 3))
            before, added = everything(), add_one_to_each()
            assert everything() != before
            remove(added)
            assert everything() == before


def test_a_mark_can_be_removed_only_once(settings):
    with open_database(settings) as db:
        id = feedback.add_mark(db, "shop", 0, 60, "incident", "ana")
        assert feedback.add_mark(db, "shop", 0, 60, "incident", "ana") == id
        feedback.remove_mark(db, id, "bo")
        with pytest.raises(StaleError, match="bo had removed"):
            feedback.remove_mark(db, id, "ana")
        with pytest.raises(NotFoundError):
            feedback.remove_mark(db, id + 1, "ana")


def test_a_covered_false_alarm_no_longer_excuses_a_late_fault(settings):
    fault = late_faults.LateFault("shop", "d", 660, 720, 600, 0, 300, "after", "", {})
    with open_database(settings) as db:
        with db.write() as connection:
            late_faults.put(db, connection, fault)
        feedback.add_mark(db, "shop", 600, 720, "false_alarm", "ana")
        over = feedback.add_mark(db, "shop", 540, 780, "incident", "bo")
        assert late_faults.find(db) == [fault] and late_faults.spans(db) == (fault.release,)
        feedback.remove_mark(db, over, "bo")
        assert late_faults.find(db) == [replace(fault, marked_false=True)]


def cut_in(rows, new):
    """How release 0.2.0 stored a mark: it cut that range out of the marks beneath."""
    for old in [one for one in rows if one["service"] == new["service"] and not one["removed_by"]]:
        same = (old["start"], old["end"]) == (new["start"], new["end"])
        meets = old["start"] < new["end"] and new["start"] < old["end"]
        if same or (meets and old["kind"] != new["kind"]):
            left = ((old["start"], new["start"]), (new["end"], old["end"]))
            rows += [old | {"start": start, "end": end} for start, end in left if start < end]
            old["removed_by"] = new["by"]
    rows.append(new | {"at": len(rows), "removed_by": None})


@pytest.mark.parametrize("on_postgresql", [False, True])
def test_marks_that_release_0_2_0_cut_up_are_whole_again(on_postgresql, request, settings):
    if on_postgresql:
        settings = settings.changed(stores={"database": request.getfixturevalue("postgres_url")})
    rng, rows = random.Random(0), []
    outage = drawn(rng, "shop") | {"kind": "incident", "start": 0, "end": 480}
    cut_in(rows, outage)
    cut_in(rows, drawn(rng, "shop") | {"kind": "false_alarm", "start": 120, "end": 240})
    for name in SERVICES * 5:
        cut_in(rows, drawn(rng, name))
        if rng.random() < 0.2:
            rng.choice(rows[4:])["removed_by"] = "ana"
    with Database(settings.database_address) as db, db.write() as connection:
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(FOLDER))
        command.upgrade(config, "0006")
        connection.execute(tables.marks.insert(), rows)

    def words(marks):
        return {tuple(one[key] for key in outage if key != "metrics") for one in marks}

    with open_database(settings) as db:
        standing = [one for one in rows if not one["removed_by"]]
        assert words(map(vars, feedback.marks(db))) == words(standing)
        whole, over = feedback.whole_marks(db, "shop")
        feedback.remove_mark(db, over.id, "bo")
        assert feedback.marks(db, "shop") == [whole] and words([vars(whole)]) == words([outage])
