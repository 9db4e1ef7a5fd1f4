"""An ingest reads only what is new in a folder, and leaves what reading all of it would."""

import os
import shutil
from dataclasses import replace

import pytest

from rollwatch.core.dataset import Dataset
from rollwatch.core.subject import Subject
from rollwatch.core.time import DAY, HOUR, WEEK
from rollwatch.errors import InputError
from rollwatch.lake import removal, revisions, snapshots
from rollwatch.lake.parquet import Stored, stored_of
from rollwatch.settings import Settings
from rollwatch.sources.files import ledger, reader
from rollwatch.sources.files.ingest import ingest_folder
from rollwatch.steps.remembering import remember_lake
from tests.support.datasets import content, write

FIRST = 2800 * WEEK
NOW = FIRST + 4 * WEEK + 2 * DAY
NEWEST, NEXT, OLD = "metrics/4/api.csv", "metrics/next/api.csv", "metrics/1/api.csv"
DEPLOYMENTS = "deployment_id,services,start,end\n"


def rows(start, end, step=HOUR, header="time,cpu,latency", cells="{0},5"):
    lines = [f"{at},{cells.format(at // HOUR % 7 + 1)}" for at in range(start, end, step)]
    return "\n".join([header] * bool(header) + lines) + "\n"


def pods(id, start, value=9):
    return rows(start, start + 2 * HOUR, HOUR, "time,deployment_id,cpu", f"{id},{value}")


def release(id, start):
    return f"{id},api,{start},{start + 2 * HOUR}\n"


def append(path, text):
    path.write_text(path.read_text() + text)


class Homes:
    """One keeps its ledger. The other loses its cache before each ingest, and so reads all."""

    def __init__(self, root, monkeypatch):
        self.folder, self.opened, open_table = root / "data", [], reader.open_table
        self.kept, self.whole = (
            Settings(home=root / name).changed(data={"min_history_steps": 1})
            for name in ("kept", "whole")
        )
        monkeypatch.setattr(
            reader, "open_table", lambda *args: self.opened.append(args[0]) or open_table(*args)
        )

    def _result(self, settings, aside):
        self.opened.clear()
        try:
            ingested = ingest_folder(self.folder, settings, None, "s3://team/data", aside)
        except InputError as error:
            return str(error)
        return ingested, snapshots.take(revisions.open_lake(settings), settings), aside

    def ingest(self, in_part=False):
        """Returns the files of series that were parsed."""
        shutil.rmtree(self.whole.cache_address, ignore_errors=True)
        expected = self._result(self.whole, {} if in_part else None)
        self.result = self._result(self.kept, {} if in_part else None)
        assert self.result == expected
        names = (path.relative_to(self.folder).as_posix() for path in self.opened)
        return {name for name in names if "/" in name}

    def add(self, files):
        write(self.folder, files)

    def each(self, change):
        for settings in (self.kept, self.whole):
            change(settings)


@pytest.fixture
def homes(tmp_path, monkeypatch):
    """Four weeks and two days, in a file for each week. Two releases have pods."""
    # Files count as old at once, so that their times are trusted.
    monkeypatch.setattr(ledger, "TICK_SECONDS", -1)
    made, starts = Homes(tmp_path, monkeypatch), range(FIRST, NOW, WEEK)
    made.add({f"metrics/{n}/api.csv": rows(at, min(at + WEEK, NOW)) for n, at in enumerate(starts)})
    made.add(
        {
            "deployments.csv": DEPLOYMENTS + release("old", FIRST + DAY),
            "labels.csv": "deployment_id,labeler,score\nold,dana,0\n",
            "pods/old/api.csv": pods("old", FIRST + DAY),
            "pods/unlisted/api.csv": pods("unlisted", FIRST + 2 * DAY),
        }
    )
    assert len(made.ingest()) == 7
    return made


def test_an_hour_reads_no_old_file_and_no_old_week_of_the_lake(homes, monkeypatch):
    remember_lake(revisions.open_lake(homes.kept), homes.kept)
    append(homes.folder / NEWEST, rows(NOW, NOW + 2 * HOUR, header=""))
    append(homes.folder / "deployments.csv", release("new", NOW))
    homes.add({"labels.csv": "deployment_id,labeler,score\nold,dana,3\nnew,dana,0\n"})
    homes.add({"pods/new/api.csv": pods("new", NOW)})
    read, hashed, read_object, digest = set(), [], Stored.read, ledger.hashlib.file_digest
    with monkeypatch.context() as patch:
        patch.setattr(Stored, "read", lambda self, name: read.add(name) or read_object(self, name))
        patch.setattr(
            ledger.hashlib, "file_digest", lambda *args: hashed.append(1) or digest(*args)
        )
        homes.opened.clear()
        taken = ingest_folder(homes.folder, homes.kept, None, "s3://team/data")
        lake = revisions.open_lake(homes.kept)
        assert remember_lake(lake, homes.kept) == 1
    assert (taken.points_added, taken.deployments_added, taken.labels_changed) == (4, 1, 2)
    assert len(hashed) == 2
    assert [path.parent.name for path in homes.opened] == ["4", "new", "data", "data"]
    held = stored_of(lake).manifest
    assert [week for week, name in held.series["api"].items() if name in read] == ["2803", "2804"]
    assert held.own["old"] not in read


def test_days_of_ingests_end_with_the_version_that_one_from_nothing_gives(homes, tmp_path):
    for day in range(NOW, NOW + 12 * DAY, 3 * DAY):
        # Each reaches into the next, and one across the end of a week.
        homes.add({f"metrics/{day}/api.csv": rows(day, day + 3 * DAY + HOUR)})
        before = {f"metrics/{day - 3 * DAY}/api.csv"} if day > NOW else set()
        assert homes.ingest() == {f"metrics/{day}/api.csv", *before}
    ingest_folder(homes.folder, fresh := homes.kept.model_copy(update={"home": tmp_path / "fresh"}))
    assert snapshots.take(revisions.open_lake(fresh), fresh) == homes.result[1]


def test_an_old_file_that_is_edited_with_its_size_and_time_kept_is_noticed(homes):
    facts = (path := homes.folder / OLD).stat()
    path.write_text(path.read_text().replace(",5\n", ",6\n", 3))
    os.utime(path, ns=(facts.st_atime_ns, facts.st_mtime_ns))
    assert OLD in homes.ingest()
    assert homes.result[0].points_revised == 3
    assert homes.ingest() == set()


def test_a_fresh_copy_of_the_folder_is_known_by_its_content(homes, tmp_path):
    homes.folder = shutil.copytree(homes.folder, tmp_path / "copy")
    assert homes.ingest() == set()


def test_the_times_of_a_file_that_was_just_written_are_not_trusted(tmp_path):
    path = write(tmp_path, {"a.csv": "1"}) / "a.csv"
    assert ledger.identify(str(path), None, Settings())[0] == ""


LATER = NOW, NOW + 3 * HOUR
CHANGES = {
    "an earlier week": {NEXT: rows(FIRST - WEEK, FIRST)},
    "a clash with an old point": {NEXT: rows(FIRST, FIRST + HOUR, cells="99,99")},
    "a clash with a new point": {NEXT: rows(NOW - HOUR, NOW, cells="99,99")},
    "the last points taken back": {NEWEST: rows(NOW - 2 * DAY, NOW - DAY)},
    "a stray time": {NEXT: rows(NOW + 9000 * DAY, NOW + 9000 * DAY + HOUR)},
    "another spelling": {NEXT: rows(*LATER, header="time,CPU,latency")},
    "only another spelling": {NEWEST: rows(NOW - 2 * DAY, NOW, header="time,CPU,latency")},
    "a unit in the cells": {NEWEST: rows(NOW - 2 * DAY, NOW, cells="{0},5 ms")},
    "another step": {NEWEST: rows(NOW - 2 * DAY, NOW, 2 * HOUR)},
    "another phase": {NEWEST: rows(NOW - 2 * DAY + 600, NOW)},
    "a metric by pod": {NEXT: rows(*LATER, header='time,"rss{pod=a}"', cells="{0}")},
}


@pytest.mark.parametrize("name", CHANGES)
def test_what_can_bear_on_all_files_has_them_all_read(homes, name):
    homes.add(CHANGES[name])
    assert "metrics/0/api.csv" in homes.ingest()


def test_an_old_file_that_is_replaced_is_read_with_the_later_ones(homes):
    homes.add({"metrics/3/api.csv": rows(FIRST + 3 * WEEK, FIRST + 4 * WEEK, cells="{0},6")})
    assert homes.ingest() == {"metrics/3/api.csv", NEWEST}
    assert homes.result[0].points_revised == 168


def test_a_file_that_reaches_back_past_the_change_gives_only_its_later_points(homes):
    homes.add({"metrics/long/api.csv": rows(FIRST, NOW, cells="{0},7")})
    homes.kept, homes.whole = (
        one.changed(data={"duplicates": "mean"}) for one in (homes.kept, homes.whole)
    )
    homes.ingest()
    append(homes.folder / NEWEST, rows(*LATER, header=""))
    assert homes.ingest() == {"metrics/long/api.csv", NEWEST}
    assert homes.result[0].points_revised == 0


def test_old_pods_are_read_when_they_change_or_their_release_is_listed(homes):
    append(homes.folder / "deployments.csv", release("unlisted", FIRST + 2 * DAY))
    assert homes.ingest() == {"pods/unlisted/api.csv"}
    homes.add({"pods/more/api.csv": pods("unlisted", FIRST + 2 * DAY + HOUR)})
    assert homes.ingest() == {"pods/unlisted/api.csv", "pods/more/api.csv"}
    homes.add({"pods/old/api.csv": pods("old", FIRST + DAY, 4)})
    assert homes.ingest() == {"pods/old/api.csv"}
    assert content(revisions.open_lake(homes.kept))["live"]["old"]["api", "cpu"].popitem()[1] == 4


def test_removing_an_old_file_changes_what_it_had_a_say_in(homes):
    homes.add({NEXT: rows(FIRST, FIRST + 3 * HOUR, cells="99,99")})
    homes.kept, homes.whole = (
        one.changed(data={"duplicates": "max"}) for one in (homes.kept, homes.whole)
    )
    homes.ingest()
    (homes.folder / NEXT).unlink()
    homes.ingest()
    assert homes.result[0].points_revised == 6


def test_a_file_that_stays_unreadable_costs_no_whole_reading(homes):
    homes.add({NEXT: "time,cpu\nyesterday,1\n"})
    assert homes.ingest(in_part=True) == {NEXT}
    assert list(homes.result[2]) == [homes.folder / NEXT]


def test_other_settings_read_the_old_files_again(homes):
    homes.kept, homes.whole = (
        one.changed(data={"missing_values": ["7"]}) for one in (homes.kept, homes.whole)
    )
    assert OLD in homes.ingest()


def test_what_the_lake_lost_or_another_source_overwrote_comes_back(homes):
    before, span = content(revisions.open_lake(homes.kept)), Subject(span=(FIRST, FIRST + WEEK))
    homes.each(lambda settings: removal.forget(settings, span))
    homes.ingest()
    homes.each(lambda settings: removal.allow_again(settings, span))
    homes.ingest()
    assert content(revisions.open_lake(homes.kept)) == before
    old = revisions.open_lake(homes.kept).frame("api")
    other = Dataset.of([replace(old, values=old.values[:, :2] + 1)])
    homes.each(lambda settings: revisions.ingest(other, settings, source="prometheus"))
    homes.ingest()
    assert content(revisions.open_lake(homes.kept)) == before
