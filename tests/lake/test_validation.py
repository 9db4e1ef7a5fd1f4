"""Splits, validation and `rollwatch check`."""

import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from rollwatch.cli.main import main
from rollwatch.core.dataset import Dataset, OwnSeries
from rollwatch.core.records import Deployment, Incident, Label
from rollwatch.errors import InputError
from rollwatch.lake import splits
from rollwatch.lake.checks import audit
from rollwatch.lake.hazards import add_hazards
from rollwatch.lake.validation import validate, without
from rollwatch.meaning.shares import ceilings
from rollwatch.settings.root import Settings
from rollwatch.sources.files.reader import read_dataset
from tests.support.datasets import T0, deployments, frame, points, wide, write


def at(name, start, end=None, service="api", **fields):
    return Deployment(name, (service,), T0 + 60 * start, T0 + 60 * (end or start + 5), **fields)


def fleet(*extra, count=20, **tables):
    made = [at(str(number), 10 + 5 * number) for number in range(count)]
    return Dataset.of([frame("api", cpu=np.ones(200))], deployments=[*made, *extra], **tables)


def splits_of(dataset):
    return "".join(
        {"train": "a", "validation": "b", "test": "c"}[d.split] for d in dataset.deployments
    )


def test_splits_cut_the_labelled_deployments_by_time():
    labels = [Label(str(number), "ana", 0) for number in range(10, 20)]
    assert splits_of(splits.assign(fleet(labels=labels))) == "a" * 16 + "bbcc"
    assert splits_of(splits.assign(fleet(labels=labels[:3]))) == "a" * 12 + "bbbbcccc"
    assert splits_of(splits.assign(fleet(count=1))) == "a"
    assert splits_of(splits.assign(fleet(count=0))) == ""


def test_the_users_splits_stand_unless_until_leaves_no_test():
    chosen = [
        at("x", 150, split="test", fixed_split=True),
        at("y", 20, split="validation", fixed_split=True),
    ]
    dataset = fleet(*chosen, count=5)
    assert splits_of(splits.assign(dataset)) == "aaabccb"
    assert splits_of(splits.before(dataset, T0 + 6000)) == "aaabca"


def test_until_hides_all_that_came_later():
    dataset = fleet(
        labels=[Label("0", "ana", 0), Label("2", "ana", 3)],
        incidents=[Incident("api", T0, T0 + 9000), Incident("api", T0 + 1320, T0 + 1400)],
    )
    past = splits.before(dataset, T0 + 22 * 60)
    assert [each.id for each in past.deployments] == ["0", "1"]
    assert past.labels == dataset.labels[:1]
    assert past.incidents == (Incident("api", T0, T0 + 22 * 60),)
    assert max(points(past)["api", "cpu"]) == 21
    with pytest.raises(InputError, match="no data before"):
        splits.before(dataset, T0)


def test_until_leaves_out_later_labels_unless_there_are_no_others():
    until = T0 + 22 * 60
    early, undated, late = (
        Label("0", name, 0, at) for name, at in (("ana", until), ("bo", None), ("cy", until + 1))
    )
    past = splits.before(fleet(labels=[early, undated, late]), until)
    assert past.labels == (early, undated)
    assert past.notes[0].endswith("are left out: 1")
    assert splits.before(fleet(labels=[late]), until).labels == (late,)


def test_scoring_reads_no_labels_yet_cuts_splits_as_training_does(tmp_path):
    files = {
        "metrics/api.csv": wide(range(50)),
        "deployments.csv": deployments(*((f"d{n}", "api", n, n + 5) for n in range(20))),
        "labels.csv": "id,score\n" + "".join(f"d{n},0\n" for n in range(10, 20)),
        "incidents.csv": "not a table",
    }
    tested = read_dataset(write(tmp_path, files), Settings(), labels=False, true_splits=True)
    assert [each.id for each in tested.deployments if each.split == "test"] == ["d18", "d19"]
    assert tested.labels == ()
    write(tmp_path, {"labels.csv": "not a table"})
    assert len(read_dataset(tmp_path, Settings(), labels=False).deployments) == 20


def test_a_few_bad_deployments_are_set_aside_with_reasons(tmp_path):
    name = "<script>alert(1)</script>${x}"
    bad = [
        at("early", 2),
        at("late", 500),
        at("stranger", 50, service=name),
        at("endless", 50, 10**7),
        replace(at("brief", 50), start=T0 + 3010, end=T0 + 3020),
    ]
    dataset = fleet(
        *bad, labels=[Label("late", "ana", 0), Label("1", "ana", 0), Label(name, "a", 0)]
    )
    found = validate(dataset, Settings(), tmp_path / "docs")
    causes = (
        "2 steps of history",
        "data.timezone",
        "no metrics of",
        "deployment_days",
        "too short",
    )
    assert len(found.set_aside) == len(bad)
    for deployment, cause in zip(bad, causes, strict=True):
        assert cause in found.set_aside[deployment.id]
    assert "1 of 3 labels point at no deployment" in found.warnings[0]
    unexpected = {each["expectation"]: each["unexpected"] for each in found.expectations}
    assert unexpected["labels point at real deployments"] == 1
    kept = without(dataset, found.set_aside)
    assert (len(kept.deployments), kept.labels) == (20, (Label("1", "ana", 0),))
    pages = "".join(page.read_text() for page in (tmp_path / "docs").rglob("*.html"))
    assert "history_steps" in pages
    assert "alert(1)" in pages
    assert "<script>alert" not in pages
    assert "web-assets" not in pages


def test_pods_that_never_report_are_evidence_and_not_bad_data():
    silent = {"silent": OwnSeries({"api": frame("api", 50, cpu=[np.nan] * 5)})}
    expired = [at(f"gone-{number}", 900, outcome="unknown") for number in range(9)]
    found = audit(
        fleet(at("silent", 50), at("dead", 200), *expired, count=0, own=silent), Settings()
    )
    assert (set(found.set_aside), found.fatal) == ({each.id for each in expired}, [])


@pytest.mark.parametrize(
    ("dataset", "cause"),
    [
        (fleet(*(at(f"late-{n}", 500) for n in range(10))), "10 of 30 deployments are unusable"),
        (fleet(labels=[Label(f"x{n}", "ana", 0) for n in range(5)]), "point at no deployment"),
        (fleet(labels=[Label("1", "ana", 7)]), "outside -1 to 3"),
        (fleet(at("1", 30)), "2 deployments have the id '1'"),
        (fleet(labels=[Label("1", "ana", 0), Label("1", "ana", 3)]), "scores a deployment once"),
        (fleet(incidents=[Incident("api", T0, T0 - 1)]), "none ends before it starts"),
        (Dataset.of([frame("api", cpu=[1e300])]), "values beyond"),
    ],
)
def test_a_bad_dataset_is_refused(dataset, cause):
    with pytest.raises(InputError, match=cause):
        validate(dataset, Settings())


def test_metrics_alone_are_a_valid_dataset():
    assert validate(fleet(count=0), Settings()).set_aside == {}


@pytest.mark.parametrize(
    ("name", "step", "count"),
    [("smd", 60, 9122), ("asd", 300, 2937), ("boutique", 60, 149), ("jumpstarter", 300, 978)],
)
def test_the_real_datasets_pass_whole_with_no_settings(shared, name, step, count):
    dataset = read_dataset(shared / "data" / name, Settings())
    found = audit(dataset, Settings())
    add_hazards(found, dataset, Settings(), ceilings, None)
    assert (dataset.step_seconds, len(dataset.deployments)) == (step, count)
    assert (found.set_aside, found.fatal, found.warnings, dataset.notes) == ({}, [], [], ())


@pytest.mark.parametrize("name", ["habits", "mscloud", "petshop", "nezha", "autoscale"])
def test_real_data_with_named_metrics_holds_no_hazard(shared, name):
    dataset = read_dataset(shared / "data" / name, Settings())
    found = audit(replace(dataset, deployments=(), labels=()), Settings())
    add_hazards(found, dataset, Settings(), ceilings, None)
    assert found.warnings == []


def test_check_says_what_it_understood_and_changes_nothing(tmp_path, capsys, monkeypatch):
    rows = "".join(f"2024-01-15 12:{n:02},{n * n},{n % 7}\n" for n in range(60))
    files = {
        "metrics/api.csv": f"time,requests_total,cpu\n{rows}",
        "deployments.csv": deployments(("fine", "api", 30, 40), ("early", "api", 1, 5)),
    }
    monkeypatch.chdir(write(tmp_path, files))
    before = set(tmp_path.rglob("*"))
    assert main(["check", "--data", "."]) == 0
    printed = capsys.readouterr().out
    assert "times with no zone were read as UTC" in printed
    assert "  requests_total of api" in printed
    assert "deployments.csv, line 3: it has 1 steps of history" in printed
    assert main(["check", "--data", ".", "--json", "--until", "2024-01-15T12:45Z"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert [
        (each["metric"], each["points"], each["counter"])
        for each in report["services"][0]["metrics"]
    ] == [
        ("cpu", 45, False),
        ("requests_total", 45, True),
    ]
    assert +Counter(report["splits"]["train"]) == {"normal_by_bot": 1}
    assert set(tmp_path.rglob("*")) == before
