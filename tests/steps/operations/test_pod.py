"""A pod's work with stand-ins for Kubeflow's artifacts. One real run is in tests/orchestration."""

import json
import time
from dataclasses import asdict
from types import SimpleNamespace

import numpy as np
import pytest

from rollwatch.errors import InputError
from rollwatch.evaluation.classification import classified, of_cases
from rollwatch.evaluation.results import Case
from rollwatch.lake import snapshots
from rollwatch.settings import Settings
from rollwatch.steps.graph import STEPS, steps_of
from rollwatch.steps.operations import pod
from rollwatch.steps.operations.request import Request


@pytest.fixture
def artifact(tmp_path):
    return lambda name, **metadata: SimpleNamespace(path=str(tmp_path / name), metadata=metadata)


@pytest.fixture
def stores(home, monkeypatch):
    for name in pod.LASTING_STORES:
        address = getattr(home.settings, f"{name}_address")
        monkeypatch.setenv(f"ROLLWATCH_STORES__{name.upper()}", address)
    return home.settings


def test_a_seed_and_a_date_reach_the_steps(monkeypatch):
    monkeypatch.setenv("ROLLWATCH_DATA__TIMEZONE", "Europe/Berlin")
    settings = Settings(seed=7)
    request = pod.request_of("", "2024-03-01", 0)
    assert (request.options.until, request.applied_to(settings).seed) == (1_709_247_600, 0)
    request = pod.request_of("", "", -1)
    assert (request.options.until, request.applied_to(settings).seed) == (None, 7)
    assert pod.request_of("", "1709247600", 1).until == 1_709_247_600
    assert pod.request_of("", "now-1d", 1).until == pytest.approx(time.time() - 86_400, abs=60)
    with pytest.raises(InputError, match="until: 'soon'"):
        pod.request_of("", "soon", 1)


def test_a_branch_that_is_left_out_trains_nothing_and_its_gate_says_skipped(artifact):
    request = json.dumps(asdict(Request("run")))
    source = artifact("snapshot", request=request, left_out="detector", data_version="abc")
    assert pod.candidates_in_pod("train_detector", "gpu", source) == []
    assert pod.candidates_in_pod("train", "any", source) == ["default"]
    for step in (step for step in STEPS if step.branch == "detector"):
        output, report = artifact(step.name), artifact("report")
        decision = pod.run_in_pod(step.name, source, output, artifact("metrics"), report)
        source = output
    assert decision == ("skipped", "skipped", 0)
    assert (source.metadata["status"], source.metadata["data_version"]) == ("skipped", "abc")


def test_given_a_data_version_each_dataset_points_to_it(stores, artifact, tmp_path):
    version = snapshots.latest(stores)
    source = Request("run", data_version=version[:6])
    for step in steps_of("ingest"):
        output = artifact(step.name)
        pod.run_in_pod(step.name, source, output, artifact("metrics"))
        pointer = json.loads((tmp_path / step.name / "dataset.json").read_text())
        assert pointer["data"] == f"{stores.snapshots_address}/{version}.dvc"
        source = output


def test_a_candidate_that_fails_says_so_in_its_model(stores, artifact, monkeypatch, tmp_path):
    from rollwatch.steps.slate.models import Models

    monkeypatch.setattr(Models, "fit", lambda *_: 1 / 0)
    request, model = json.dumps(asdict(Request("run"))), artifact("model")
    source = artifact("featurize", request=request, data_version=snapshots.latest(stores))
    pod.train_in_pod("train", "rule", source, model, artifact("metrics"))
    assert (model.metadata["status"], model.metadata["name"]) == ("failed", "rule")
    assert "ZeroDivisionError" in model.metadata["problem"]
    assert not (tmp_path / "model/bundle").exists()


def test_the_matrix_and_the_curve_are_those_of_scikit_learn():
    from sklearn.metrics import confusion_matrix, roc_curve

    rng = np.random.default_rng(0)
    truth = rng.random(5000) < 0.02
    scores = rng.normal(2.0 * truth)
    found = classified(("no", "yes"), truth, scores > 1, scores)
    assert np.array_equal(found.matrix, confusion_matrix(truth, scores > 1))
    fpr, recall, thresholds = roc_curve(truth, scores, drop_intermediate=False)
    assert 50 < len(found.roc) <= 100
    points = {(one.threshold, one.recall, one.fpr) for one in found.roc}
    assert points <= set(zip(thresholds, recall, fpr, strict=True))
    assert classified(("no", "yes"), truth & False, scores > 1, scores).roc == ()


def test_with_no_labelled_fault_injected_ones_are_shown_under_their_own_name():
    kinds = {
        "healthy": "healthy",
        "window": "rollback",
        "injected": "rollback",
        "launch": "healthy",
    }
    cases = [
        Case(id=kind, services=(), start=0, kind=kind, score=0.5, verdict=verdict)
        for kind, verdict in kinds.items()
    ]
    found = of_cases(cases)
    assert (found.classes[1], found.matrix) == ("injected fault", ((1, 1), (0, 1)))
    assert of_cases(cases[:2]) is None
