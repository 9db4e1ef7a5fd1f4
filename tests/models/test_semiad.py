"""SemiAD: its kernels against their twins, and what it learns with few labels or none."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from rollwatch.decision.judge import Judge
from rollwatch.evaluation.evaluate import evaluate
from rollwatch.evaluation.threshold import with_threshold
from rollwatch.labels.truth import assign
from rollwatch.models.methods.semiad import network, sets
from rollwatch.models.methods.semiad.examples import FOLDS, Rows
from rollwatch.numerics import training
from rollwatch.settings import Settings
from tests.support.small_fleet import quick_settings, small_fleet, trained

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("series", [1, 8, 30])
def test_the_strangest_series_are_read_whatever_their_order(series):
    values = RNG.integers(0, 4, (5, series, 6)).astype(np.float32)
    values[values == 3] = np.nan
    columns = np.array([5, 0, 2, 3])
    own = np.nan_to_num(values[..., columns])
    order = np.argsort(-own @ (1 + np.sqrt(np.arange(4) + 2) / 100), axis=1)[:, : sets.SERIES]
    expected = np.zeros((5, sets.SERIES, 4))
    expected[:, :series] = np.take_along_axis(own, order[..., None], axis=1)
    for shuffled in (values, values[:, RNG.permutation(series)].copy()):
        np.testing.assert_array_equal(sets.strangest(shuffled, columns), expected)


def test_the_kernel_equals_pytorch():
    rows, own = RNG.random((9, sets.SERIES, 5), np.float32), network.Network(5, 16)
    served = sets.Networks({name: one.numpy() for name, one in own.state_dict().items()})
    expected = own.embed(torch.from_numpy(rows).expand(FOLDS, -1, -1, -1)).detach()
    np.testing.assert_allclose(served.embed(rows).swapaxes(0, 1), expected, rtol=1e-4)


def some_rows():
    faulty = np.arange(600) % 10 == 0
    values = RNG.random((600, sets.SERIES, 5), np.float32)
    values[faulty, 0, 2] += 1.5
    return Rows(values[:, 0], values, np.zeros(600), faulty, np.ones(600), np.arange(600) % FOLDS)


@pytest.mark.parametrize("half_precision", [False, True])
def test_faults_end_up_far_from_the_centre(half_precision, monkeypatch):
    if half_precision:
        monkeypatch.setattr(training, "half_precision", lambda _: torch.autocast("cpu"))
    settings = Settings().changed(model={"semiad": {"steps": 150, "batch_size": 32}})
    served, new = network.trained_networks(some_rows(), settings), some_rows()
    for distances in served.log_distances(new.sets).T:
        assert distances[new.faulty].min() > distances[~new.faulty].max()


def test_no_tensor_is_tied_to_the_cpu(on_meta):
    network.trained_networks(some_rows(), Settings().changed(model={"semiad": {"steps": 2}}))
    assert on_meta


@pytest.mark.parametrize("labelled", [True, False])
def test_it_finds_real_faults_on_metrics_with_other_names(labelled, tmp_path):
    settings = quick_settings(tmp_path).changed(model={"name": "semiad", "semiad": {"steps": 60}})
    fleet = small_fleet()
    known = fleet if labelled else replace(fleet, labels=())
    bundle = with_threshold(trained(known, settings), known, assign(known, settings), settings)
    assert bundle.provisional != labelled
    assert evaluate(bundle, fleet, assign(fleet, settings), settings).values()["auprc"] > 0.95
    rollout, judge = fleet.rollout(fleet.deployments[-5]), Judge(bundle, settings.decision)
    renamed = tuple(key._replace(metric=f"other_{key.metric}") for key in rollout.series)
    session, other = judge.open(rollout), judge.open(replace(rollout, series=renamed))
    assert (session.assessment.verdict, other.assessment.verdict) == ("rollback", "rollback")
