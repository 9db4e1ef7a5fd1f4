"""The shared loop, its windows, and the proof that no tensor is tied to the CPU."""

import numpy as np
import pytest
import torch
from torch import nn

from rollwatch.detectors.base import NORMAL, Fleet, Steps, Trace
from rollwatch.detectors.catalog import BUILT_IN, DETECTORS
from rollwatch.detectors.neural import loop
from rollwatch.detectors.neural.windows import Windows
from rollwatch.errors import InputError
from rollwatch.numerics import training
from rollwatch.testing.fleet import toy_dataset, toy_settings
from tests.support.toy_fleet import fleet_for

WITHOUT_NETWORKS = {"default", "mahalanobis", "mahalanobis-per-service", "pca"}


def counting_fleet(lengths, kinds=()):
    """Each value is its own step's number, plus 10,000 for each trace before it."""
    traces = []
    for index, length in enumerate(lengths):
        values = (10_000 * index + np.arange(length, dtype=np.float32))[:, None]
        labels = np.full(length, NORMAL)
        for first, end, kind in kinds if index == 0 else ():
            labels[first:end] = kind
        traces.append(Trace(str(index), index, Steps(values, 0, 60), labels, 0))
    return Fleet(tuple(traces))


def last_steps(windows, count=4000, **options):
    with training.seeded(0):
        return windows.draw(count, **options).values[:, 0, -1].numpy()


def test_a_window_is_its_own_traces_steps_in_order():
    with training.seeded(0):
        batch = Windows(counting_fleet([500, 900]), 20, 0).draw(3000)
    assert (batch.values.diff(dim=2) == 1).all()
    assert torch.equal(batch.domains, (batch.values[:, 0, 0] // 10_000).long())


def test_a_window_that_holds_a_whole_short_incident_is_anomalous():
    windows = Windows(counting_fleet([9000], [(100, 103, 0), (4000, 4400, 0)]), 20, 1)
    drawn = np.concatenate([last_steps(windows, anomalies=4000, validation=v) for v in (0, 1)])
    assert set(drawn[drawn < 1000]) == set(range(102, 120))


def test_lots_follow_their_weights():
    with training.seeded(0):
        drawn = training.Lots.of([7, 8, 9, 10], [0, 1, 3, 0]).draw(8000).numpy()
    assert np.bincount(drawn, minlength=11)[7:] / 8000 == pytest.approx(
        [0, 0.25, 0.75, 0], abs=0.02
    )
    assert set(drawn) == {8, 9}


def test_domains_are_drawn_equally_whatever_their_length():
    assert np.mean(
        last_steps(Windows(counting_fleet([200, 9000]), 5, 0)) < 10_000
    ) == pytest.approx(0.5, abs=0.03)


def test_normal_windows_touch_no_incident_and_types_are_balanced():
    windows = Windows(counting_fleet([9000], [(100, 110, 0), (4000, 4400, 1)]), 5, 1)
    assert not np.isin(last_steps(windows), [*range(100, 114), *range(4000, 4404)]).any()
    anomalous = last_steps(windows, anomalies=4000)
    assert np.isin(anomalous, [*range(102, 110), *range(4002, 4400)]).all()
    assert np.mean(anomalous < 1000) == pytest.approx(0.5, abs=0.03)


def test_validation_is_one_piece_that_training_never_draws():
    windows = Windows(counting_fleet([500]), 1, 0)
    held = np.unique(last_steps(windows, validation=True))
    assert len(held) == np.ptp(held) + 1 == 100
    assert not np.isin(last_steps(windows), held).any()


def train_one_weight(loss, minutes=30, device="cpu", **how):
    network = nn.Linear(1, 1, bias=False)
    nn.init.zeros_(network.weight)
    settings = toy_settings(training={"learning_rate": 0.1, "minutes": minutes, **how})
    settings = settings.changed(model={"device": device})
    lesson = loop.Lesson(lambda own, batch: loss(own.weight.sum(), own.training), weight_decay=0)
    steps = loop.train(network, lesson, Windows(counting_fleet([100]), 1, 0), settings)
    return steps, network.weight.item()


def test_training_stops_early_and_keeps_the_best_weights():
    def overfitting(weight, learning):
        return -weight if learning else (weight - 1) ** 2

    steps, weight = train_one_weight(overfitting, steps=500, check_every=5, patience=3)
    assert steps == 25
    assert weight == pytest.approx(1, abs=1e-3)


def test_training_keeps_to_its_budgets():
    assert train_one_weight(lambda weight, _: -weight, steps=7)[0] == 7
    assert train_one_weight(lambda weight, _: -weight, minutes=1e-12, steps=500)[0] == 1


def test_training_that_diverges_is_an_error():
    with pytest.raises(InputError, match="never finite"):
        train_one_weight(lambda weight, _: weight * torch.nan, steps=2)


def test_fitting_depends_on_its_seed_and_leaves_the_callers_generator_alone():
    state = torch.get_rng_state()
    weights = []
    for seed in (0, 1):
        settings = toy_settings("autoencoder", seed=seed)
        detector = DETECTORS.load("autoencoder").fit(fleet_for(toy_dataset(), settings), settings)
        weights.append(next(detector.network.parameters()))
    assert not torch.equal(*weights)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("name", sorted(set(BUILT_IN) - WITHOUT_NETWORKS))
def test_no_tensor_is_tied_to_the_cpu(name, on_meta):
    settings = toy_settings(name, steps=1, divad={"window": 6})
    DETECTORS.load(name).fit(fleet_for(toy_dataset(), settings), settings)
    assert on_meta


def test_the_proof_notices_a_tensor_left_on_the_cpu(on_meta):
    with pytest.raises(AssertionError, match="mixes devices"):
        train_one_weight(lambda weight, _: (weight[None] @ torch.ones(1, 1)).sum())
