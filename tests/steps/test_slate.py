"""Several candidates in one run: who goes on, what a failure does, and tuning."""

import json
from pathlib import Path

import pytest

from rollwatch.core.files import read_json
from rollwatch.errors import InputError, TooLittleDataError
from rollwatch.evaluation.origins import load_fits
from rollwatch.evaluation.results import Candidate, Figure
from rollwatch.registry.describe import review_markdown
from rollwatch.registry.registry import Registry
from rollwatch.registry.tracking import tracking
from rollwatch.settings import Settings
from rollwatch.steps.context import RunOptions
from rollwatch.steps.execute import run_step
from rollwatch.steps.operations import candidates, tasks
from rollwatch.steps.operations.request import Request
from rollwatch.steps.reproduce import Repeat
from rollwatch.steps.slate import detectors, tuning
from rollwatch.steps.slate.models import CASES, Models
from rollwatch.steps.slate.selection import select
from rollwatch.steps.slate.training import candidates_for, slate_in
from tests.support.homes import train_and_register_detector

FAILING = """
import os, signal
from rollwatch.detectors.methods.linear import Mahalanobis

class Crashes(Mahalanobis):
    trains_network = True

    @classmethod
    def fit(cls, fleet, settings):
        os.kill(os.getpid(), signal.SIGKILL)

class Raises(Mahalanobis):
    @classmethod
    def fit(cls, fleet, settings):
        raise ValueError("<b>no</b> good")
"""
POINTS = "[rollwatch.detectors]\ncrashes = failing:Crashes\nraises = failing:Raises\n"


def mlflow_runs(settings, parent):
    with tracking(settings) as mlflow:
        experiment = mlflow.client.get_run(parent).info.experiment_id
        found = mlflow.client.search_runs([experiment], f"tags.mlflow.parentRunId = '{parent}'")
    return {run.info.run_name: run for run in found}


def test_a_run_with_no_settings_trains_the_network_and_shows_the_slate(trained_home):
    kind, names = "detector", ["default", "generalist", "ensemble"]
    with Registry(trained_home.settings) as registry:
        champion = registry.champion(kind)
        slate = registry.slate(champion)
        pages = registry.report(champion), review_markdown(registry, champion)
    assert [one.name for one in slate.candidates] == names
    assert slate.winner == champion.name
    assert [one.problem for one in slate.candidates] == [None] * len(names)
    assert slate.candidates[1].device and slate.candidates[1].gain
    assert all("The slate" in page and name in page for page in pages for name in names)
    runs = mlflow_runs(trained_home.settings, champion.lineage["mlflow_run"])
    assert {name: run.data.metrics["validation_auprc"] for name, run in runs.items()} == {
        f"candidate {one.name}": one.figures["auprc"] for one in slate.candidates
    }


def test_a_model_with_origins_is_compared_by_the_fit_that_has_not_seen_validation(home, tmp_path):
    with Registry(home.settings) as registry:
        version = registry.champion().data_version
    settings = home.settings.changed(model={"name": "default", "semiad": {"steps": 5}})
    assert set(Models(version).fit(settings, tmp_path, is_compared=True)) == {"auprc"}
    [(split, fit)] = load_fits(tmp_path / "origins").items()
    judged = {one["id"] for one in read_json(tmp_path / CASES)}
    assert split == "validation" and len(judged) > 20 and not judged & fit.seen


class Gains:
    def __init__(self, **lows):
        self.lows = lows

    def gain(self, own, rival, measure, settings):
        return Figure(value=0.05, low=self.lows[f"{own}_over_{rival}"], high=0.1)


@pytest.mark.parametrize(
    ("lows", "winner"),
    [
        ({"b_over_a": -0.01, "c_over_a": 0.0}, "a"),
        ({"b_over_a": 0.01, "c_over_b": -0.01}, "b"),
        ({"b_over_a": -0.01, "c_over_a": 0.01}, "c"),
    ],
)
def test_a_dearer_candidate_goes_on_only_if_it_is_clearly_better(lows, winner):
    three = [Candidate(name=name, figures={"auprc": 0.8}) for name in "abc"]
    folders = {name: Path(name) for name in "abc"}
    assert select(three, folders, Gains(**lows), Settings()).winner == winner


def test_with_nothing_to_measure_the_cheapest_goes_on():
    two = [Candidate(name=name, figures={"alarm_rate": 0.01}) for name in "ab"]
    slate = select(two, {}, Gains(), Settings())
    assert (slate.winner, "too few faults" in slate.basis) == ("a", True)


def test_too_little_data_for_one_does_not_hide_the_mistake_of_another():
    thin = Candidate(name="a", problem="thin", error="TooLittleDataError")
    with pytest.raises(TooLittleDataError):
        select([thin, thin], {}, Gains(), Settings())
    with pytest.raises(InputError, match="no GPU"):
        select([thin, Candidate(name="b", problem="no GPU", error="InputError")], {}, Gains(), None)


@pytest.mark.parametrize(
    ("model", "on_cpu", "on_gpu"),
    [
        ({}, [], ["default"]),
        ({"device": "cpu"}, ["default"], []),
        ({"name": "rule"}, ["rule"], []),
        ({"name": "melody-s"}, [], ["melody-s"]),
        ({"slate": ["semiad", "rule", "rule"], "device": "cpu"}, ["rule", "semiad"], []),
    ],
)
def test_only_a_network_asks_for_a_gpu_and_a_name_trains_that_one_alone(model, on_cpu, on_gpu):
    settings = Settings().changed(model=model).changed(seed=1)
    assert [candidates_for("model", settings, one) for one in ("cpu", "gpu")] == [on_cpu, on_gpu]


def test_a_crash_and_a_bug_are_shown_and_sink_no_other_candidate(home, install_package):
    install_package("failing", FAILING, POINTS)
    settings = home.settings.changed(detector={"slate": ["crashes", "raises", "mahalanobis"]})
    said = train_and_register_detector(settings).summary
    assert "killed by signal 9" in said and "ValueError: <b>no</b> good" in said
    with Registry(settings) as registry:
        version = registry.versions("detector")[-1]
        assert version.name == "mahalanobis"
        assert "&lt;b&gt;no&lt;/b&gt; good" in registry.report(version)
    runs = mlflow_runs(settings, version.lineage["mlflow_run"])
    assert runs["candidate crashes"].info.status == "FAILED"


def test_a_task_that_never_finished_is_a_failed_candidate(home):
    settings = home.settings.changed(detector={"slate": ["pca", "mahalanobis"]})
    request = Request("apart", data_version="latest")
    assert candidates.train("train_detector", "mahalanobis", request, settings).problem is None
    result = tasks.run_task("train_detector", request, settings, candidates_apart=True)
    assert "pca failed (the task that trains pca did not finish)" in result.summary
    assert "Fitted the detector mahalanobis" in result.summary


def tune(home, folder, **budget):
    settings = home.settings.changed(detector={"name": "mahalanobis"}, tuning=budget)
    run_step("train_detector", {}, folder, settings, RunOptions("tuned"))
    [candidate] = slate_in(folder).candidates
    return candidate


def test_tuning_keeps_the_best_trial_and_carries_on_where_it_was_cut_off(
    home, tmp_path, monkeypatch
):
    fit, fits = detectors.Detectors.fit, []

    def counted(self, settings, *rest):
        fits.append(settings.detector.smoothing)
        if len(fits) == 3:
            raise KeyboardInterrupt
        return fit(self, settings, *rest)

    monkeypatch.setattr(detectors.Detectors, "fit", counted)
    with pytest.raises(KeyboardInterrupt):
        tune(home, tmp_path / "out", trials=4)
    found = tune(home, tmp_path / "out", trials=4)
    assert fits[3] == fits[2] and len(fits) <= 6
    assert len({json.dumps(one.changes) for one in found.trials}) == 4
    assert found.trials[0].changes == {}
    assert found.figures["auprc"] == max(one.value for one in found.trials)
    recipe = read_json(tmp_path / "out" / "bundle" / "manifest.json")
    chosen = found.changes.get("detector.smoothing", Settings().detector.smoothing)
    assert f'"smoothing": {chosen}' in json.dumps(recipe)


def test_tuning_ends_with_its_minutes_and_its_trials_reach_mlflow(home, tmp_path, monkeypatch):
    assert len(tune(home, tmp_path / "out", minutes=1e-9).trials) == 1
    settings = home.settings.changed(detector={"name": "mahalanobis"}, tuning={"trials": 2})
    monkeypatch.setattr(tuning, "_best", lambda trials: trials[-1])
    train_and_register_detector(settings)
    with Registry(settings) as registry:
        version = registry.versions("detector")[-1]
        assert "detector.smoothing" in registry.record(version).tuned["mahalanobis"]
        monkeypatch.delattr(tuning, "_suggestion")
        assert Repeat(settings).of_version(registry, version).identical
    [candidate] = mlflow_runs(settings, version.lineage["mlflow_run"]).values()
    trials = mlflow_runs(settings, candidate.info.run_id)
    assert set(trials) == {"mahalanobis trial 0", "mahalanobis trial 1"}
    assert "detector.smoothing" in trials["mahalanobis trial 1"].data.params
