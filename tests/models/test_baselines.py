from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import rankdata

from rollwatch.models.methods import kayenta
from rollwatch.models.methods.baselines import BASELINES
from tests.support.small_fleet import ONSET, small_fleet

samples = st.lists(st.integers(0, 9), min_size=2, max_size=25).map(np.array)


def row(values):
    return np.array([values], dtype=float)


def bisected(x, y, target):
    """Kayenta's search for the shift at which the rank statistic reaches a target."""
    m, n = len(x), len(y)

    def z(shift):
        both = np.append(x - shift, y)
        excess = rankdata(both)[:m].sum() - m * (m + 1) / 2 - m * n / 2
        ties = np.unique(both, return_counts=True)[1]
        tied = (ties**3 - ties).sum() / ((m + n) * (m + n - 1))
        return (excess - 0.5 * np.sign(excess)) / np.sqrt(m * n / 12 * (m + n + 1 - tied))

    low, high = x.min() - y.max() - 1e-7, x.max() - y.min() + 2.3e-7
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if z(middle) > target else (low, middle)
    return high


@pytest.mark.parametrize(
    ("canary", "baseline", "bounds", "label"),
    [
        ([100] * 7 + [1] * 3, [1] * 10, (0, 99, 99), 0),
        ([100] * 8 + [1] * 2, [1] * 10, (99, 99, 99), 1),
        ([0, 1, 2, 1, 0, 0], [0] * 6, (0, 2, 0), 0),
        ([1, np.nan, 1], [5, 5, np.nan], (-4, -4, -4), -1),
        ([3, 3], [3, 3], (0, 0, 0), 0),
    ],
)
def test_kayenta_on_known_cases(canary, baseline, bounds, label):
    assert tuple(np.ravel(kayenta.shift(row(canary), row(baseline)))) == bounds
    assert kayenta.directions(row(canary), row(baseline)) == [label]


@given(samples, samples)
def test_kayentas_bounds_equal_a_bisection(x, y):
    expected = [bisected(x, y, target) for target in (2.3263, -2.3263, 0)]
    np.testing.assert_allclose(np.ravel(kayenta.shift(row(x), row(y))), expected, atol=1e-3)


def test_kayenta_leaves_out_series_without_data_until_they_are_half():
    baseline = np.ones((4, 10))
    canary = baseline * [[1], [1], [9], [np.nan]]
    assert kayenta.canary_score(canary, baseline) == 66.67
    assert kayenta.canary_score(canary * [[np.nan], [1], [1], [1]], baseline) == 0


@pytest.mark.parametrize("name", BASELINES)
def test_a_baseline_is_causal_rises_at_a_fault_and_survives_gaps(name):
    fleet, score = small_fleet(("a",)), BASELINES[name].scores
    rollout = fleet.rollout(fleet.deployments[3])
    rollout = replace(rollout, live=np.tile(rollout.live[:, ONSET:], 4), control=None)
    healthy = score(fleet.rollout(fleet.deployments[0]))
    assert score(rollout)[-1] > healthy[-1]
    assert list(score(replace(rollout, live=rollout.live[:, :6]))) == list(score(rollout)[:6])
    empty = score(replace(rollout, history=np.full_like(rollout.history, np.nan)))
    assert ((empty >= 0) & (empty <= 1)).all()
