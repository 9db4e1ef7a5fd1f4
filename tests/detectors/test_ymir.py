"""Ymir's bank, its ESD test and its labels."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from rollwatch.core.dataset import Dataset
from rollwatch.detectors.base import NORMAL, Fleet
from rollwatch.detectors.catalog import DETECTORS
from rollwatch.detectors.fitting import fit_detector
from rollwatch.detectors.methods.ymir import esd
from rollwatch.detectors.methods.ymir.bank import MEMBERS, Bank
from rollwatch.detectors.methods.ymir.classifier import PSEUDO_LABEL, labelled_stretches
from rollwatch.errors import InputError
from rollwatch.testing.fleet import time_of, toy_dataset, toy_frame, toy_settings, with_fault
from tests.support.toy_fleet import fleet_for


def naive_esd(window, confidence):
    values = sorted(value for value in window if not np.isnan(value))
    rest, inliers = list(values), values
    while len(rest) > max((1 - esd.MOST_OUTLIERS) * len(values), 2):
        size = len(rest)
        t = stats.t.ppf(1 - (1 - confidence) / size, size - 2)
        limit = (size - 1) * t / np.sqrt((size - 2 + t**2) * size)
        if (rest[-1] - np.mean(rest)) / np.std(rest, ddof=1) > limit:
            inliers = rest[:-1]
        rest = rest[:-1]
    return np.nan_to_num((window[-1] - np.mean(inliers)) / np.std(inliers, ddof=1))


def test_the_esd_test_equals_its_naive_twin_and_is_not_masked_by_a_run_of_outliers():
    rng = np.random.default_rng(0)
    scores = rng.normal(0.3, 0.03, 70)
    scores[45:55] += 0.5
    scores[[10, 41, 60]] = np.nan
    found = esd.esd_statistics(scores, 0.95, length=40)
    np.testing.assert_allclose(found, [naive_esd(scores[at : at + 40], 0.95) for at in range(31)])
    assert found[54 - 39] > 10


@pytest.fixture(scope="module")
def spiked():
    """A fleet with one labelled fault, and one that nobody labelled."""
    frame = toy_frame("only", 0)
    labelled = with_fault(frame, 300, rows=(0, 1))
    with_fault(frame, 500, rows=(2, 3))
    settings = toy_settings("ymir", steps=20, ymir={"extra_members": ["mahalanobis"]})
    fleet = fleet_for(Dataset.of([frame], incidents=[labelled]), settings)
    return fleet, settings, Bank.fit(fleet, settings)


def test_every_member_scores_between_0_and_1_and_notices_a_jump(spiked):
    fleet, _, bank = spiked
    steps = fleet.traces[0].steps
    scores = bank.scores(steps.last(len(steps) + bank.window - 1), bank.adapt(steps))
    assert list(bank.members) == [*MEMBERS, "mahalanobis"]
    assert ((scores >= 0) & (scores < 1)).all()
    assert (scores[300] > np.quantile(scores[100:300], 0.9, axis=0)).all()


def test_pseudo_labels_fill_in_what_people_left_out(spiked):
    fleet, settings, bank = spiked
    for pseudo_labels in (False, True):
        examples = labelled_stretches(bank, fleet, settings, pseudo_labels)
        kinds = np.concatenate([trace.kinds for trace in examples.traces])
        assert (kinds[300:314] == 0).all()
        assert (kinds[500:505] == PSEUDO_LABEL).all() == pseudo_labels
        assert np.mean(kinds == PSEUDO_LABEL) < 0.1


def test_weights_choose_the_members_that_count():
    weights = dict.fromkeys(MEMBERS, 0) | {"chebyshev": 2}
    settings = toy_settings("ymir", steps=1, ymir={"weights": weights})
    bank = Bank.fit(fleet_for(toy_dataset(1), settings), settings)
    scores = np.random.default_rng(0).random((5, len(MEMBERS)))
    np.testing.assert_allclose(bank.weighted(scores), scores[:, list(MEMBERS).index("chebyshev")])


def test_the_classifier_learns_to_ignore_what_people_call_harmless():
    frame = toy_frame("only", 0, length=1500)
    incidents = [with_fault(frame, first, rows=(0,)) for first in range(100, 1400, 100)]
    for first in range(150, 1400, 100):
        with_fault(frame, first, rows=(1, 2, 3), size=-0.9)
    settings = toy_settings("ymir-supervised", steps=60)
    fleet = fleet_for(Dataset.of([frame], incidents=incidents), settings)
    detector = DETECTORS.load("ymir-supervised").fit(fleet, settings)
    steps = fleet.traces[0].steps
    scores = detector.score(steps.last(1500 + detector.window - 1), detector.adapt(steps))
    assert scores[105:1400:100].min() > 0 > scores[155:1400:100].max()


@pytest.mark.parametrize(
    ("ymir", "message"),
    [
        ({"weights": {"chebychev": 1}}, "names 'chebychev'"),
        ({"weights": dict.fromkeys(MEMBERS, 0)}, "at least one member"),
        ({"extra_members": ["ymir-semi"]}, "its own bank"),
    ],
)
def test_wrong_members_are_named(spiked, ymir, message):
    with pytest.raises(InputError, match=message):
        Bank.fit(spiked[0], toy_settings("ymir", ymir=ymir))


def test_a_long_incident_never_becomes_its_own_reference():
    frame = toy_frame("only", 0, length=1100)
    settings = toy_settings("ymir", steps=20)
    bundle = fit_detector(toy_dataset(incidents=False), settings)
    once = replace(bundle, recipe=bundle.recipe.model_copy(update={"adapts_daily": False}))
    with_fault(frame, 800, rows=(0, 1), size=2, steps=300)
    scores = once.detect(frame, time_of(700)).scores
    assert scores[300:].min() > scores[:100].max()


def test_a_persons_normal_outranks_a_pseudo_label_and_the_budget_limits_no_data(spiked):
    fleet, settings, bank = spiked
    cleared = np.zeros(len(fleet.traces[0].steps), bool)
    cleared[495:520] = True
    marked = Fleet((replace(fleet.traces[0], cleared=cleared),))
    one_step = settings.changed(detector={"training": {"steps": 1}})
    examples = labelled_stretches(bank, marked, one_step, pseudo_labels=True)
    kinds = np.concatenate([trace.kinds for trace in examples.traces])
    assert len(kinds) == len(cleared) and (kinds[cleared] == NORMAL).all()
