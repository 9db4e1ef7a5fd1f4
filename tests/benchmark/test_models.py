import json
from dataclasses import replace

import pytest

from rollwatch.benchmark.models import scenarios, workbench
from rollwatch.benchmark.models.scenarios import Scenario, fold_of
from rollwatch.benchmark.results import fingerprint_of
from rollwatch.cli.main import main
from rollwatch.core.records import Label
from rollwatch.evaluation.evaluate import evaluate
from rollwatch.evaluation.threshold import with_threshold
from rollwatch.labels.truth import assign
from rollwatch.settings import load_settings
from rollwatch.sources.files.reader import read_dataset
from rollwatch.sources.files.writer import write_dataset
from tests.support.small_fleet import QUICK, quick_settings, small_fleet, trained


@pytest.fixture(scope="module")
def fleet():
    return small_fleet()


@pytest.fixture
def settings(tmp_path):
    return quick_settings(tmp_path)


def folds(dataset, settings, seed=0, **fields):
    scenario = Scenario(**fields)
    tested = scenarios.tested_in(dataset, scenario, settings)
    return [fold_of(dataset, scenario, n, held, seed, settings) for n, held in tested.items()]


def test_a_fold_holds_nothing_of_its_services(fleet, settings):
    found = folds(fleet, settings, protocol="services")
    left_out = [{one.deployment.services[0] for one in fold.tested} for fold in found]
    assert left_out == [{"a", "e"}, {"b"}, {"c"}, {"d"}]
    assert sum(len(fold.tested) for fold in found) == len(fleet.deployments)
    for fold, services in zip(found, left_out, strict=True):
        met = {one.services[0] for one in fold.dataset.deployments}
        met |= {one.service for one in fold.dataset.incidents} | {name[0] for name in fold.truths}
        assert met == set(fleet.services) - services


def test_validation_scores_nothing_of_the_test_split(fleet, settings):
    for protocol in ("splits", "services"):
        tested = scenarios.tested_in(fleet, Scenario(protocol=protocol, on="validation"), settings)
        assert "test" not in {one.deployment.split for held in tested.values() for one in held}


def test_fewer_labels_are_nested_and_hide_the_other_incidents(fleet, settings):
    [none], [few], [more] = (folds(fleet, settings, labels=count) for count in (0, 20, 40))
    assert none.dataset.labels == none.dataset.incidents == ()
    assert {truth.by for truth in none.truths.values()} == {"bot"}
    assert set(few.dataset.labels) < set(more.dataset.labels)
    assert (len(few.dataset.labels), len(few.dataset.incidents)) == (20, 5)
    assert len(none.tested) == 40


def test_training_before_a_time_ends_there(fleet, settings):
    time = fleet.deployments[20].start
    [fold] = folds(fleet, settings, train_before=time)
    assert max(one.end for one in fold.dataset.deployments) <= time
    assert min(one.deployment.start for one in fold.tested) == time


def test_a_fingerprint_changes_with_any_table_or_point(fleet):
    def revised(service):
        frame = fleet.frame(service)
        values = frame.values.copy()
        values[0, -1] += service == "e"
        return replace(frame, values=values)

    tables = ("deployments", "labels", "incidents")
    variants = [replace(fleet, **{name: getattr(fleet, name)[1:]}) for name in tables]
    assert len(set(map(fingerprint_of, [fleet, *variants, replace(fleet, frame=revised)]))) == 5
    assert fingerprint_of(small_fleet()) == fingerprint_of(fleet)


@pytest.fixture
def benchmark(fleet, tmp_path, monkeypatch, capsys):
    """Runs the command on the small fleet, in which a second labeler doubts two faults."""
    doubts = (Label("a-35", "second", 2), Label("b-35", "second", -1))
    write_dataset(replace(fleet, labels=fleet.labels + doubts), tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    for section, values in QUICK.items():
        for name, value in values.items():
            monkeypatch.setenv(f"ROLLWATCH_{section}__{name}".upper(), str(value))

    def run(*words, status=0):
        assert main(["benchmark", *words]) == status
        printed = capsys.readouterr()
        return json.loads(printed.out) if "--json" in words else printed.out + printed.err

    return run


def test_a_benchmark_gives_the_pipelines_figures_and_resumes(benchmark, tmp_path, monkeypatch):
    words = ["--data", "data", "--models", "melody,lightgbm", "kayenta", "--seeds", "1", "--json"]
    first = benchmark(*words)
    rows = {row["model"]: row for row in first["rows"]}
    assert list(rows) == ["melody-m", "melody-s", "lightgbm", "kayenta"]
    assert [gain["model"] for gain in first["semidoc"]] == ["melody-m", "melody-s"]

    settings = load_settings().changed(model={"name": "melody-s"})
    dataset = read_dataset(tmp_path / "data", settings)
    truths = assign(dataset, settings)
    bundle = with_threshold(trained(dataset, settings), dataset, truths, settings)
    expected = evaluate(bundle, dataset, truths, settings)
    assert rows["melody-s"]["auprc"]["value"] == expected.values()["auprc"]
    assert rows["melody-s"]["figures"] == {
        n: expected.values()[n] for n in rows["melody-s"]["figures"]
    }

    fitted, fit = [], workbench.Workbench.fit
    monkeypatch.setattr(
        workbench.Workbench, "fit", lambda *args: fitted.append(args[1]) or fit(*args)
    )
    [cell] = tmp_path.glob(".rollwatch/benchmarks/models/data/cells/lightgbm/*.json")
    cell.write_text("{")
    assert benchmark("models", *words) == first
    assert fitted == ["lightgbm"]
    monkeypatch.setenv("ROLLWATCH_MELODY__TREES", "5")
    benchmark(*words)
    assert len(fitted) == 5


def test_each_label_set_has_its_own_truth(benchmark):
    words = ["--models", "three-sigma", "--label-sets", "hard", "soft", "naive", "--json"]
    rows = benchmark("--data", "data", *words)["rows"]
    assert [(row["faulty"], row["healthy"]) for row in rows] == [(8, 32), (9, 31), (9, 30)]


def test_a_label_curve_says_why_a_model_is_missing(benchmark, tmp_path):
    words = ["--models", "lightgbm", "largest-z", "--labels", "0", "all", "--budget", "0.05"]
    printed = benchmark("--data", "data", "--seeds", "2", "--out", "out", *words)
    assert "No lightgbm: model lightgbm needs a labelled faulty deployment" in printed
    assert "largest-z, budget 5%" in printed
    assert (tmp_path / "out/label-curve-1.svg").exists()
    assert "AUPRC by the number of labels" in (tmp_path / "out/report.html").read_text()


def test_a_model_that_reads_a_detectors_score_can_be_benchmarked(benchmark, monkeypatch):
    monkeypatch.setenv("ROLLWATCH_FEATURES__DETECTOR", "true")
    words = ["--data", "data", "--models", "default", "--seeds", "1", "--json"]
    [row] = benchmark(*words)["rows"]
    assert row["auprc"]["value"] > 0.7


def test_every_contender_runs(benchmark):
    rows = benchmark("--data", "data", "--seeds", "1", "--json")["rows"]
    assert len(rows) == 18
    assert [row["model"] for row in rows if row["auprc"] is None] == []


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "add --data"),
        (["--data", "data", "--models", "oracle"], "no model 'oracle'"),
        (["--data", "data", "--budget", "5"], "between 0 and 1"),
        (["--data", "data", "--seeds", "0"], "at least 1"),
        (["--data", "data", "--train-before", "2040-01-01"], "lacks them"),
    ],
)
def test_mistakes_get_one_message(benchmark, words, message):
    assert message in benchmark(*words, status=2)
