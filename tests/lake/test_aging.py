"""Hourly ingests, retention and forgetting. None may cost or lose more than it should."""

import os
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.dataset import Dataset
from rollwatch.core.grid import overlaid
from rollwatch.core.records import Deployment, Incident, Label, ServiceFrame
from rollwatch.core.time import DAY, WEEK
from rollwatch.labels import truth
from rollwatch.lake import revisions, snapshots, splits
from rollwatch.lake.checks import audit
from rollwatch.lake.memo import Memo
from rollwatch.lake.object_store import ObjectStore
from rollwatch.lake.parquet import Stored, stored_of
from rollwatch.settings import Settings
from rollwatch.steps.operations.tidying import prune
from rollwatch.store import feedback
from rollwatch.store.database import open_database
from tests.support.datasets import content, read
from tests.support.service_traffic import finish, made_up, play

STEP = 600
WEEK_STEPS, FIRST = WEEK // STEP, 2800 * WEEK // STEP


def series(first, steps, service="api", step=STEP):
    values = np.random.default_rng(first).normal(5, 1, (2, steps))
    return ServiceFrame(service, ("a", "b"), FIRST * STEP // step + first, step, values)


def release(name, week, service="api"):
    start = FIRST * STEP + week * WEEK + DAY
    return Deployment(name, (service,), start, start + 3600)


def add(settings, *frames, **tables):
    dataset = Dataset.of(frames, **{"step_seconds": None if frames else STEP} | tables)
    return revisions.ingest(dataset, settings, source="test")


def weeks(dataset, service="api"):
    return [week - 2800 for week in stored_of(dataset).manifest.weeks(service)]


def unbacked(dataset):
    return replace(dataset, frame=lambda name: dataset.frame(name))


@pytest.fixture
def settings(tmp_path):
    """A home with its database, as any command that ingests leaves it."""
    open_database(made := Settings(home=tmp_path / "home")).close()
    return made


@pytest.fixture
def aged(settings):
    """Twelve weeks, with a deployment in each. Only the third is labelled."""
    made = [release(f"d{week}", week) for week in range(12)]
    frames = series(0, 12 * WEEK_STEPS), series(0, 12 * WEEK_STEPS, "apu")
    add(
        settings,
        *frames,
        deployments=[*made, release("typo", 11, "apu")],
        labels=[Label("d2", "a", 3)],
    )
    return settings


def test_small_additions_read_back_as_one_series_and_are_joined_in_time(settings):
    sent, most = [series(0, WEEK_STEPS - 200)], 0
    add(settings, sent[0])
    for first in range(WEEK_STEPS - 200, WEEK_STEPS + 10, 6):
        sent.append(series(first - 2, 8))
        add(settings, sent[-1])
        lake = revisions.open_lake(settings)
        most = max(most, len(stored_of(lake).manifest.series["api"]))
        assert np.array_equal(lake.frame("api").values, overlaid(*sent).values)
        if first % 60 < 6:
            until = (FIRST + first - 9) * STEP
            assert content(splits.before(lake, until)) == content(
                splits.before(unbacked(lake), until)
            )
    assert (most, list(stored_of(lake).manifest.series["api"])) == (24, ["2800", "2801"])


def test_a_second_look_reads_only_the_newest_weeks_and_finds_what_a_full_one_does(
    aged, monkeypatch
):
    def look():
        lake = revisions.open_lake(aged)
        with Memo(stored_of(lake), aged, "a") as checks, Memo(stored_of(lake), aged, "b") as bot:
            found = audit(lake, aged, checks), truth.assign(lake, aged, bot)
        return lake, found, snapshots.take(lake, aged)

    look()
    add(aged, series(12 * WEEK_STEPS, 6), deployments=[release("late", 12)])
    names, read_object = set(), Stored.read
    with monkeypatch.context() as patch:
        patch.setattr(Stored, "read", lambda self, name: names.add(name) or read_object(self, name))
        lake, found, version = look()
    held = stored_of(lake).manifest
    assert names - set(held.tables.values()) == {
        held.series["api"][week] for week in ("2811", "2812")
    }
    assert found == (audit(lake, aged), truth.assign(lake, aged))
    assert snapshots.take(unbacked(lake), aged) == version
    assert stored_of(lake).locate(held.series["api"]["2800"]).stat().st_nlink == 2


def test_a_version_is_the_hash_that_dvc_gives_its_folder(aged, tmp_path):
    version = snapshots.take(revisions.open_lake(aged), aged)
    folder, variables = aged.home / "snapshots", {"DVC_SITE_CACHE_DIR": str(tmp_path / "site")}
    script = "import os; from dvc.cli import main; main(['pull', '-q']); "
    script += f"os.remove('{version}.dvc'); main(['add', '-q', 'v-{version}'])"
    subprocess.run(
        [sys.executable, "-c", script], cwd=folder, env=os.environ | variables, check=True
    )
    assert f"md5: {version}.dir" in (folder / f"v-{version}.dvc").read_text()


def test_training_sees_a_window_and_what_is_labelled(aged):
    add(aged, incidents=[Incident("apu", (at := FIRST * STEP + 5 * WEEK + DAY), at + 600)])
    whole = revisions.open_lake(aged)
    recent = splits.recent(whole, 14, time.time())
    assert [one.id for one in recent.deployments] == ["d2", "d10", "d11", "typo"]
    assert (weeks(recent), weeks(recent, "apu")) == ([1, 2, 9, 10, 11], [4, 5, 10, 11])
    for one in recent.deployments:
        assert np.array_equal(recent.rollout(one).history, whole.rollout(one).history)


def test_old_series_stay_until_a_person_sets_a_limit(aged):
    add(aged, series(100 * WEEK_STEPS, 1))
    assert prune(aged, time.time()).weeks_of_series == 0
    chosen = aged.changed(retention={"series_days": 400})
    with open_database(aged) as database:
        feedback.put_label(database, "d7", "a", 0, "a")
    before = content(revisions.open_lake(aged))
    planned = prune(chosen, time.time(), dry_run=True)
    assert content(revisions.open_lake(aged)) == before
    assert prune(chosen, time.time()) == planned
    lake = revisions.open_lake(aged)
    assert ([one.id for one in lake.deployments], weeks(lake)) == (["d2", "d7"], [1, 2, 6, 7, 100])


def test_only_old_snapshots_that_nothing_needs_are_removed(home):
    settings, store = home.settings, ObjectStore(home.settings.snapshots_address)
    trained_on = snapshots.latest(settings)
    unneeded, recent, latest = (
        snapshots.take(Dataset.of([series(at, 1), series(0, 1, "web")]), settings)
        for at in range(3)
    )
    os.utime(store.address_of(f"{recent}.dvc"), (0, time.time() + 3 * DAY))
    kept = {
        one: content(snapshots.open_snapshot(one, settings)) for one in (trained_on, recent, latest)
    }
    files = len(store.keys("remote"))
    assert prune(settings, time.time() + 4 * DAY).data_versions == 1
    assert unneeded not in (left := snapshots.versions(settings))
    assert {one: content(snapshots.open_snapshot(one, settings)) for one in left} == kept
    # Its listing, its manifest, and the one series that it shared with no other.
    assert len(store.keys("remote")) == files - 3


def test_a_limit_on_what_was_never_ingested_spares_what_is_labelled(replica, settings):
    client, settings = replica(), settings.changed(retention={"served_days": 30})
    # Two equal histories would be stored once.
    for seed, id in enumerate(("plain", "labelled")):
        play(client, id, made_up(steps=1, history=10_000, seed=seed))
        finish(client, id)
    client.post("/v1/deployments/labelled/labels", json={"labeler": "a", "score": 0})

    def pages():
        with client.app.state.engine.database.read() as connection:
            return connection.exec_driver_sql("PRAGMA page_count").scalar()

    before = pages()
    assert prune(settings, time.time() + 29 * DAY).deployments_in_database == 0
    assert prune(settings, time.time() + 31 * DAY).deployments_in_database == 1
    assert [
        one["deployment_id"] for one in client.get("/v1/deployments").json()["deployments"]
    ] == ["labelled"]
    assert pages() < before - 50


def test_a_service_a_range_and_a_deployment_are_forgotten_on_record(aged, rollwatch):
    def forget(*words):
        return rollwatch("forget", "--home", aged.home, "--by", "dana", "--json", *words)

    before, start = content(revisions.open_lake(aged)), (FIRST + 5) * STEP
    assert forget("--service", "apu", "--dry-run").json["deployments"] == ["typo"]
    assert content(revisions.open_lake(aged)) == before
    forget("--service", "apu", "--reason", "a typo")
    forget("--deployment", "d2")
    forget("--service", "api", "--from", start, "--to", start + 2 * STEP)
    assert not add(aged, series(0, 12 * WEEK_STEPS)).changed
    lake = revisions.open_lake(aged)
    assert (lake.services, lake.labels, len(lake.deployments)) == (("api",), (), 11)
    assert np.flatnonzero(~lake.frame("api").reported).tolist() == [5, 6]
    trail = forget().json["removals"]
    assert (len(trail), trail[-1]["by"], trail[-1]["reason"]) == (3, "dana", "a typo")
    assert "nothing is stored of the service 'apu'" in forget("--service", "apu").err


def test_an_open_deployment_is_not_forgotten_and_a_closed_one_is(replica, settings, rollwatch):
    play(client := replica(), "d", made_up(steps=1))
    assert "is open" in rollwatch("forget", "--home", settings.home, "--service", "shop").err
    finish(client, "d")
    assert rollwatch("forget", "--home", settings.home, "--deployment", "d").status == 0
    assert client.get("/v1/deployments/d").status_code == 404


@pytest.mark.parametrize("steps", [(15, 60), (60, 15)])
def test_a_finer_service_leaves_the_others_without_gaps(settings, tmp_path, steps):
    frames = [series(0, 3600 // step, f"every-{step}", step) for step in steps]
    files = {}
    for frame in frames:
        add(settings, frame)
        rows = (
            f"{(frame.first_slot + at) * frame.step_seconds},{one}"
            for at, one in enumerate(frame.values[0])
        )
        files[f"metrics/{frame.service}.csv"] = "\n".join(["time,a", *rows])
    stored = snapshots.open_snapshot(
        snapshots.take(revisions.open_lake(settings), settings), settings
    )
    for dataset in (stored, read(tmp_path / "files", files)):
        assert dataset.step_seconds == 60
        assert [dataset.frame(name).reported.tolist() for name in dataset.services] == [
            [True] * 60
        ] * 2
