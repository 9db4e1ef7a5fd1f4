"""Figures, the report, the benchmark and `rollwatch detect`."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from rollwatch.benchmark.detectors import runner
from rollwatch.cli.main import main
from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Incident
from rollwatch.core.time import iso
from rollwatch.detectors.bundle import save_detector
from rollwatch.detectors.fitting import train_detector
from rollwatch.detectors.scores import Scores
from rollwatch.evaluation.detectors.evaluate import evaluate_detector
from rollwatch.evaluation.detectors.figures import Judged, recall_by_type, service_figures
from rollwatch.evaluation.detectors.report import write_report
from rollwatch.evaluation.detectors.results import DetectorEvaluation
from rollwatch.registry.registry import Registry
from rollwatch.settings.detector import JudgingSettings
from rollwatch.sources.files.writer import write_dataset
from rollwatch.testing.fleet import STEP, time_of, toy_dataset, toy_frame, toy_settings, with_fault

INCIDENTS = [Incident("api", 120, 360, "slow"), Incident("api", 480, 600, "down")]


def judged(skip_aftermath=0):
    """The first incident is found late and outlasted. The second lies in a gap."""
    values = np.array([0, 0, 0, 0, 2, 2, 2, 0, 0, 0, 0, 0.0])
    observed = ~np.isin(np.arange(12), [8, 9])
    found = Scores("api", ("a",), 0, 60, values, observed, values > 1)
    return Judged.of(found, INCIDENTS, skip_aftermath)


def test_figures_of_a_small_case_worked_by_hand():
    figures = service_figures(judged(), JudgingSettings())
    expected = {
        "alarm_rate": 1 / 6,
        "false_alarms_per_week": 0,
        "precision": 2 / 3,
        "recall": 2 / 6,
        "ad1_recall": 1 / 2,
        "ad2_recall": 1 / 4,
        "range_f1": 4 / 11,
        "auprc": 2 / 6 * 2 / 3 + 2 / 6 * 4 / 10 + 2 / 6 * 6 / 12,
        "peak_f1": 2 / 3,
        "delay_seconds": 120,
    }
    assert {name: figures[name] for name in expected} == pytest.approx(expected)
    assert recall_by_type(judged()) == {"down": 0, "slow": 0.5}
    assert service_figures(judged(skip_aftermath=1), JudgingSettings())["precision"] == 1


def test_the_branch_is_judged_by_incidents_beside_the_champion(tmp_path):
    dataset, settings = toy_dataset(), toy_settings()
    frames = [replace(dataset.frame(one), service=f"<b>{one}") for one in dataset.services]
    incidents = [replace(one, service=f"<b>{one.service}") for one in dataset.incidents]
    dataset = Dataset.of(frames, incidents=incidents)
    champion = train_detector(dataset, toy_settings("mahalanobis"))
    blind = replace(champion, threshold=1e30)
    evaluation = evaluate_detector(train_detector(dataset, settings), dataset, settings, blind)
    assert (evaluation.judged_by, evaluation.incidents) == (
        "incidents",
        sum(one.end > evaluation.start + STEP for one in incidents),
    )
    assert evaluation.figures["range_f1"] > 0.8
    assert evaluation.champion["range_f1"] == 0
    assert set(evaluation.curves) == {"points", "AD1", "AD2", "AD3", "AD4"}
    stored = json.dumps(evaluation.model_dump(mode="json"), allow_nan=False)
    assert DetectorEvaluation.model_validate_json(stored) == evaluation
    write_report(evaluation, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;service-0" in page
    assert "<b>" not in page
    assert page.count("<img") == 2


def test_a_champion_is_compared_at_the_number_of_false_alarms_that_is_asked_for_now():
    dataset, before = toy_dataset(), toy_settings("pca", threshold={"false_alarms_per_week": 20})
    now = toy_settings("pca", threshold={"false_alarms_per_week": 0.01})
    champion, challenger = (train_detector(dataset, one) for one in (before, now))
    evaluation = evaluate_detector(challenger, dataset, now, champion)
    assert challenger.threshold > champion.threshold
    assert evaluation.champion["alarm_rate"] == evaluation.figures["alarm_rate"]
    assert "same number of false alarms" in evaluation.note


def test_without_incidents_the_branch_is_judged_by_its_alarm_rate_and_says_so(tmp_path):
    dataset, settings = toy_dataset(incidents=False), toy_settings()
    bundle = train_detector(dataset, settings)
    outdated = replace(bundle, step_seconds=60)
    evaluation = evaluate_detector(bundle, dataset, settings, outdated)
    assert evaluation.judged_by == "alarm_rate"
    assert evaluation.figures["alarm_rate"] < 0.05
    assert "auprc" not in evaluation.figures
    assert evaluation.champion is None
    write_report(evaluation, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "no incidents to judge by" in page
    assert "champion cannot be compared" in page


def test_a_left_out_service_and_its_incidents_never_reach_the_fit(monkeypatch):
    dataset, seen, fit = toy_dataset(4), [], runner.fit_detector
    monkeypatch.setattr(
        runner, "fit_detector", lambda data, *rest: seen.append(data) or fit(data, *rest)
    )
    folds = runner.by_service(dataset, 2)
    evaluation = runner.run_fold(dataset, folds[1], toy_settings("mahalanobis"))
    assert list(evaluation.services) == ["service-1", "service-3"]
    fitted_on = {*seen[0].services, *(one.service for one in seen[0].incidents)}
    assert fitted_on == {"service-0", "service-2"}


@pytest.fixture
def rollwatch(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([*map(str, words), "--home", "home"])
        return status, *capsys.readouterr()

    return run


def test_the_benchmark_resumes_and_notices_changed_settings(rollwatch, tmp_path):
    write_dataset(toy_dataset(), tmp_path / "data")
    command = ("benchmark", "detectors", "--data", "data", "--out", "out", "--json", "--detectors")
    _, first, progress = rollwatch(*command, "mahalanobis")
    assert progress.count("judging") == 3
    _, second, progress = rollwatch(*command, "mahalanobis", "mahalanobis:scaling=global")
    assert progress.count("judging") == 3
    own, pooled = json.loads(second)["detectors"]
    assert own == json.loads(first)["detectors"][0]
    assert own["figures"]["auprc"] > pooled["figures"]["auprc"]
    assert (tmp_path / "out" / "report.html").read_text().count("<img") == 4
    assert len((tmp_path / "out" / "results.csv").read_text().splitlines()) == 1 + 2 * 4


def test_the_benchmark_by_time_lists_what_it_could_not_run(rollwatch, tmp_path):
    write_dataset(toy_dataset(incidents=False), tmp_path / "data")
    command = ("benchmark", "detectors", "--data", "data", "--protocol", "time", "--detectors")
    status, table, _ = rollwatch(*command, "pca", "ceadal")
    assert status == 0
    assert "Alarm rate" in table
    assert "ceadal was not run: ceadal learns from incidents" in table
    for label, message in (("nope", "no detector called"), ("pca:smoothing=2", "smoothing")):
        status, _, error = rollwatch(*command, label)
        assert status == 2
        assert message in error


def test_detect_writes_a_row_for_each_judged_step(rollwatch, tmp_path):
    settings = toy_settings().changed(home=tmp_path / "home")
    bundle = replace(train_detector(toy_dataset(), settings), definitions={"x": "sum(up)"})
    frame = toy_frame("unseen", 3, ("x", "y"))
    with_fault(frame, 700)
    frame.values[:, 650] = np.nan
    write_dataset(Dataset.of([frame]), tmp_path / "data")
    command = ("detect", "--out", "out.csv", "--data", "data", "--from")
    assert rollwatch(*command, iso(time_of(600)))[0] == 2

    save_detector(bundle, tmp_path / "bundle")
    with Registry(settings) as registry:
        version = registry.register(
            "detector", tmp_path / "bundle", run_id="run", name="default", data_version="0"
        )
        registry.promote(
            version.number, against=None, by="tester", why="first", kind="detector", force=True
        )
    status, printed, _ = rollwatch(*command, iso(time_of(600)), "--json", "--alarms", "alarms.csv")
    assert (status, json.loads(printed)["services"][0]["not_judged"]) == (0, 1)
    alarms = csv.DictReader((tmp_path / "alarms.csv").read_text().splitlines())
    strongest = max(alarms, key=lambda alarm: float(alarm["peak"]))
    assert strongest["start"] <= iso(time_of(705)) < strongest["end"]
    assert strongest["top_metrics"].split()[0] == "x"
    written = (tmp_path / "out.csv").read_text()
    rows = {row["timestamp"]: row for row in csv.DictReader(written.splitlines())}
    assert written.startswith("service,timestamp,score,alarm\n")
    assert list(rows) == [iso(time_of(step)) for step in range(600, 768) if step != 650]
    assert [rows[iso(time_of(step))]["alarm"] for step in (690, 705)] == ["0", "1"]
    expected = bundle.detect(frame, time_of(600)).scores[105]
    assert float(rows[iso(time_of(705))]["score"]) == pytest.approx(expected, rel=1e-4)

    status, _, error = rollwatch(*command, iso(time_of(900)))
    assert (status, (tmp_path / "out.csv").read_text()) == (2, written)
    assert "no step could be judged" in error
    write_dataset(Dataset.of([frame], definitions={"x": "max(up)"}), tmp_path / "changed")
    status, _, error = rollwatch(*command, iso(time_of(600)), "--data", "changed")
    assert status == 2
    assert "x is now defined as 'max(up)', but the detector learned it as 'sum(up)'" in error
