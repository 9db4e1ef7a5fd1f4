import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import average_precision_score, f1_score

from rollwatch.numerics import thresholds
from rollwatch.numerics.bootstrap import interval
from rollwatch.numerics.precision_recall import average_precision, point_curve, point_quality
from rollwatch.numerics.reliability import calibration_error, reliability

labelled_scores = (
    st.lists(st.tuples(st.booleans(), st.integers(0, 8)), min_size=2, max_size=40)
    .map(lambda pairs: tuple(map(np.array, zip(*pairs, strict=True))))
    .filter(lambda pair: pair[0].any())
)


@given(labelled_scores)
def test_point_metrics_equal_scikit_learn(pair):
    truth, scores = pair
    assert average_precision(truth, scores) == pytest.approx(average_precision_score(truth, scores))
    assert point_quality(truth, scores >= 4).f1 == pytest.approx(f1_score(truth, scores >= 4))


@given(labelled_scores)
def test_the_chosen_threshold_is_within_one_fault_of_the_best_f1(pair):
    truth, scores = pair
    reached = point_quality(truth, scores >= thresholds.best_f1(truth, scores)).f1
    assert reached >= point_curve(truth, scores).peak[1].f1 * (1 - 0.5 / truth.sum()) - 1e-12


def test_the_threshold_lies_in_the_middle_of_a_clear_gap():
    assert thresholds.best_f1([0, 0, 1, 1], [0.1, 0.3, 0.9, 0.95]) == pytest.approx(0.5, abs=0.11)


def test_for_probabilities_half_the_best_f1_does_better_on_new_data():
    rng = np.random.default_rng(0)
    chances = rng.beta(0.15, 1.2, (61, 200))
    truths = rng.random(chances.shape) < chances

    def mean_f1(rule):
        chosen = map(rule, truths, chances)
        return np.mean([point_quality(truths.ravel(), chances.ravel() >= t).f1 for t in chosen])

    assert mean_f1(thresholds.best_f1_of_probabilities) > mean_f1(thresholds.best_f1) + 0.005


def test_scores_that_are_plainly_no_probabilities_get_the_plateau():
    truth, scores = [0, 0, 1, 1], [0.01, 0.02, 0.08, 0.09]
    assert 0.02 < thresholds.best_f1_of_probabilities(truth, scores) <= 0.08


def test_a_budget_holds_on_new_data_as_often_as_promised():
    samples = np.random.default_rng(0).random((400, 500))
    rates = np.array([1 - thresholds.within_budget(sample, 0.02, 0.8) for sample in samples])
    assert 0.78 <= np.mean(rates <= 0.02) <= 0.95
    assert np.mean(1 - np.quantile(samples, 0.98, axis=1) <= 0.02) < 0.6


def test_too_few_scores_put_the_threshold_above_them_all():
    assert thresholds.allowed_alarms(3, 0.01, 0.8) == -1
    assert thresholds.within_budget([0.1, 0.7, 0.2], 0.01) == np.nextafter(0.7, 1)


@pytest.mark.parametrize(
    ("rule", "expected"), [(thresholds.sigma, 3), (thresholds.mad, 3), (thresholds.iqr, 2.698)]
)
def test_label_free_rules_on_a_normal_law(rule, expected):
    assert rule(np.random.default_rng(0).normal(size=50_000)) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    "rule", [thresholds.sigma, thresholds.mad, thresholds.iqr, thresholds.peaks_over_threshold]
)
def test_constant_scores_raise_no_alarm(rule):
    assert rule(np.full(100, 0.1)) > 0.1


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (lambda share: -np.log(share), -np.log(1e-5)),
        (lambda share: share**-0.25, 1e-5**-0.25),
        (lambda share: 1 - np.sqrt(share), 1 - np.sqrt(1e-5)),
    ],
)
def test_peaks_over_threshold_reaches_beyond_the_sample(law, expected):
    scores = law((np.arange(20_000) + 0.5) / 20_000)
    assert thresholds.peaks_over_threshold(scores, risk=1e-5) == pytest.approx(expected, rel=0.05)


def test_a_bootstrap_interval_has_the_width_of_the_standard_error():
    found = interval(np.mean, np.random.default_rng(1).normal(size=400))
    assert found.low < found.value < found.high
    assert found.high - found.low == pytest.approx(2 * 1.96 / 20, rel=0.15)


def test_rows_are_drawn_in_pairs_and_strata_keep_their_sizes():
    values = np.arange(30.0)
    assert interval(lambda a, b: np.mean(a - b), values + 1, values, rounds=50) == (1, 1, 1)
    assert interval(np.sum, values < 2, strata=values < 2, rounds=50) == (2, 2, 2)


def test_reliability_tells_probabilities_from_other_scores():
    rng = np.random.default_rng(0)
    chances = rng.random(20_000)
    truth = rng.random(20_000) < chances
    assert calibration_error(reliability(truth, chances)) < 0.01
    assert calibration_error(reliability(truth, chances**3)) > 0.2
