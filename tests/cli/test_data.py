"""`rollwatch data list` and `pull`."""

from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.dataset import Dataset, OwnSeries
from rollwatch.core.records import Deployment, FalseAlarm, Incident, Label
from rollwatch.lake import snapshots, splits
from rollwatch.settings import load_settings
from rollwatch.sources.files.reader import read_dataset
from tests.support.datasets import T0, content, frame


def fleet(count=10):
    values = np.linspace(-1.234, 5.678, 100)
    starts = {f"d{n}": T0 + 600 + 300 * n for n in range(count)}
    dataset = Dataset.of(
        [frame("cart", cpu=values), frame("search", lag=values)],
        deployments=[
            Deployment(id, ("cart",), start, start + 300, metadata={"change": -0.25})
            for id, start in starts.items()
        ],
        labels=[Label("d1", "ana", 3)],
        incidents=[Incident("cart", T0, T0 + 120)],
        own={"d0": OwnSeries({"cart": frame("cart", 10, cpu=[1.234, -0.5, 2, 3, 4])})},
    )
    return splits.assign(replace(dataset, false_alarms=(FalseAlarm("cart", T0 + 180, T0 + 240),)))


@pytest.mark.parametrize(("kind", "decimal"), [("parquet", ""), ("csv", ""), ("csv", ",")])
def test_a_pulled_version_has_readable_names_and_the_same_data(
    rollwatch, tmp_path, monkeypatch, kind, decimal
):
    monkeypatch.setenv("ROLLWATCH_DATA__DECIMAL", decimal)
    settings, out = load_settings(), tmp_path / "pulled"
    version = snapshots.take(fleet(), settings)
    snapshots.take(fleet(11), settings)
    said = rollwatch("data", "pull", version[:7], "--out", out, "--format", kind)
    assert version in said.out and "so 1 were left out" in said.out
    assert {path.relative_to(out).as_posix() for path in out.rglob("*.*")} == {
        *(f"metrics/cart.{kind}", f"metrics/search.{kind}", "pods/d0-pods.csv"),
        *("deployments.csv", "labels.csv", "incidents.csv"),
    }
    assert content(read_dataset(out, settings)) == content(fleet())


def test_check_accepts_the_version_that_a_run_trained_on(rollwatch, trained_home, tmp_path):
    home = "--home", trained_home.home, "--json"
    pulled = rollwatch("data", "pull", "--out", "pulled", *home).json
    [listed] = rollwatch("data", "list", *home).json["data_versions"]
    assert (listed["data_version"], listed["latest"]) == (pulled["data_version"], True)
    checked = rollwatch("check", "--data", "pulled", "--json").json
    assert (checked["set_aside"], checked["warnings"]) == ({}, [])
    stored = snapshots.open_snapshot(pulled["data_version"], trained_home.settings)
    assert content(read_dataset(tmp_path / "pulled", load_settings())) == content(stored)


def test_a_mistake_is_one_message_and_changes_nothing(rollwatch, tmp_path):
    assert "no data versions yet" in rollwatch("data", "list").out
    assert "no data version yet" in rollwatch("data", "pull", "--out", "pulled").err
    assert not list(tmp_path.iterdir())
    snapshots.take(fleet(), load_settings())
    for words, cause in {
        ("zzz", "--out", "pulled"): "there is no data version 'zzz'",
        ("", "--out", "pulled"): "an argument is empty",
        ("--out", "."): "not an empty folder",
    }.items():
        said = rollwatch("data", "pull", *words)
        assert (said.status, cause in said.err) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == [".rollwatch"]
