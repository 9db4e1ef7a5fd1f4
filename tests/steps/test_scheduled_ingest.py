"""Ingests that nobody watches: cleared ones, and sources with bad or misplaced files."""

import os
import time

import pytest

from rollwatch.core.dataset import Dataset
from rollwatch.errors import InputError
from rollwatch.lake import revisions, snapshots
from rollwatch.settings import Settings
from rollwatch.steps.operations.planning import wants_first_champion
from rollwatch.steps.operations.request import Request
from rollwatch.steps.operations.tasks import run_task
from tests.support.datasets import T0, frame, minute, wide, write

FILES = {
    "metrics/cart.csv": wide(list(range(90))),
    "metrics/web.csv": wide(list(range(90))),
    "deployments.csv": f"deployment_id,services,start,end\nd,cart,{minute(60)},{minute(70)}\n",
    "labels.csv": "deployment_id,labeler,score\nd,kim,3\n",
    "incidents.csv": f"service,start,end\ncart,{minute(62)},{minute(66)}\n",
    "dependencies.csv": "source,target\nweb,cart\n",
}


@pytest.fixture
def folder(tmp_path):
    return write(tmp_path / "data", FILES)


@pytest.fixture
def settings(tmp_path, folder, inbox):
    return Settings(home=tmp_path / "home").changed(
        orchestration={"sources": [str(folder)]},
        notifications=inbox.settings(),
        service={"public_url": "http://rollwatch.example"},
    )


def test_clearing_an_old_run_never_moves_the_latest_version_back(settings, folder):
    def run(name, until, steps=("ingest", "validate", "label", "snapshot")):
        return [run_task(step, Request(name, until=T0 + 60 * until), settings) for step in steps][
            -1
        ]

    first = run("old", 80).details["data_version"]
    assert wants_first_champion(settings)
    assert not wants_first_champion(settings.changed(orchestration={"retrain_schedule": ""}))
    newest = run("new", 90).details["data_version"]
    write(folder, {"labels.csv": FILES["labels.csv"] + "d,dana,3\n"})
    assert run("old", 80, ["snapshot"]).details == {"data_version": first, "changed": False}
    again = run("old", 80)
    assert again.details["data_version"] != first and f"latest is still {newest}" in again.summary
    assert snapshots.latest(settings) == newest


def test_the_latest_version_of_an_earlier_release_keeps_its_place(settings):
    def take(value, *position):
        return snapshots.take(Dataset.of([frame("cart", cpu=[value])]), settings, *position)

    kept, store = take(1), settings.home / "snapshots"
    for path in (store / snapshots.POSITIONS).iterdir():
        path.unlink()
    os.utime(store / "latest", (T0, T0))
    take(2, T0 - 60)
    assert snapshots.latest(settings) == (store / "latest").read_text() == kept
    assert take(3, time.time()) == snapshots.latest(settings)


@pytest.mark.parametrize("name", [name for name in FILES if name != "metrics/cart.csv"])
def test_a_bad_file_is_set_aside_and_told_of_once_and_withdraws_nothing(
    settings, folder, inbox, name
):
    run_task("ingest", Request("first"), settings)
    before = revisions.open_lake(settings)
    write(folder, {name: "what,is\nthis,file\n", "metrics/cart.csv": wide(list(range(95)))})
    results = [run_task("ingest", Request(run), settings) for run in ("second", "third")]
    assert results[0].summary == f"5 new points. Set aside: {folder / name}."
    assert list(results[1].details["files_set_aside"]) == [str(folder / name)]
    [told] = inbox.messages("failure")
    assert str(folder / name) in told["text"]
    assert told["link"] == "http://rollwatch.example/console/run?id=second"
    after = revisions.open_lake(settings)
    for table in ("deployments", "labels", "incidents", "dependencies"):
        assert getattr(after, table) == getattr(before, table) != ()
    with pytest.raises(InputError, match=name):
        run_task("ingest", Request("by-hand", data=str(folder)), settings)


@pytest.mark.parametrize(
    ("name", "title"),
    [("metrics/bad.csv", "cannot be read, and was set aside"), ("shop-1.csv", "is not ingested")],
)
def test_a_fault_that_returns_is_told_of_again(settings, folder, inbox, name, title):
    for run, (broken, told) in enumerate([(True, 1), (True, 1), (False, 1), (True, 2)]):
        write(folder, {name: "what,is\nthis,file\n"}) if broken else (folder / name).unlink()
        run_task("ingest", Request(f"run-{run}"), settings)
        assert len(inbox.messages("failure")) == told
    first, again = inbox.messages("failure")
    assert first["title"] == again["title"] == f"{folder / name} {title}"
    assert first["id"] != again["id"] and again["link"].endswith("run-3")


def test_an_export_that_keeps_missing_its_folder_is_told_of_once(settings, folder, inbox):
    for hour, more in enumerate([{}, {}, {"incident.csv": ""}], 9):
        write(folder, {f"shop-{hour}.csv": wide([1])} | more)
        run_task("ingest", Request(f"run-{hour}"), settings)
    export, other = inbox.messages("failure")
    assert "metrics go under metrics/" in export["text"] and "incidents.csv" in other["text"]


def test_a_folder_with_nothing_readable_stops_only_a_first_ingest(settings, folder):
    bad = dict.fromkeys(["metrics/cart.csv", "metrics/web.csv"], "what,is\nthis,file\n")
    write(folder, bad)
    with pytest.raises(InputError, match=r"cart\.csv"):
        run_task("ingest", Request("first"), settings)
    write(folder, FILES)
    run_task("ingest", Request("second"), settings)
    write(folder, bad)
    assert len(run_task("ingest", Request("third"), settings).details["files_set_aside"]) == 3
    assert len(revisions.open_lake(settings).labels) == 1


def test_check_and_ingest_name_the_files_that_they_ignore(settings, folder, rollwatch):
    write(folder, {"incident.csv": FILES["incidents.csv"], "shop.csv": wide([1]), "README.md": ""})
    printed = rollwatch("check", "--data", folder).out
    assert "incident.csv was ignored: rename it to incidents.csv" in printed
    assert "shop.csv was ignored: metrics go under metrics/" in printed and "README" not in printed
    summary = run_task("ingest", Request("a-run"), settings).summary
    assert summary.endswith(f"Ignored: {folder}/incident.csv, {folder}/shop.csv.")


def test_a_run_by_hand_that_fails_is_told_of_and_shown(settings, inbox, replica, tmp_path):
    from rollwatch.steps.runner import run_pipeline

    with pytest.raises(InputError):
        run_pipeline(settings, tmp_path / "nowhere")
    [told] = inbox.messages("failure")
    assert told["title"].startswith("ingest failed") and "nowhere" in told["text"]
    client = replica(settings)
    assert "nowhere" in client.get(told["link"].removeprefix("http://rollwatch.example")).text
    assert "rollwatch_ingest_age_seconds{" not in client.get("/metrics").text
    run_task("ingest", Request("a-run"), settings)
    assert 'rollwatch_ingest_age_seconds{step="ingest"}' in client.get("/metrics").text
