import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rollwatch.benchmark.explanations import quality
from rollwatch.explain import wording
from rollwatch.explain.rules import find_rule, holds, roundest_between


def ranges(rows=3):
    rng = np.random.default_rng(0)
    return rng.normal(10, 0.1, (rows, 20)), rng.normal(10, 0.1, (rows, 60))


def rows_of(terms):
    return [term.row for term in terms]


def test_a_rule_holds_in_the_anomaly_and_not_before_it():
    anomalous, normal = ranges()
    anomalous[0] += 5
    anomalous[1] -= 5

    terms = find_rule(anomalous, normal, [(0, 1, 1.0), (1, -1, 0.9), (2, 1, 0.8)])

    assert rows_of(terms) == [0, 1]
    assert holds(terms, anomalous).all() and not holds(terms, normal).any()


def test_a_series_that_repeats_another_is_dropped():
    anomalous, normal = ranges()
    anomalous += 5
    anomalous[1], normal[1] = 3 * anomalous[0], 3 * normal[0]

    assert rows_of(find_rule(anomalous, normal, [(row, 1, 1.0) for row in range(3)])) == [0, 2]


def test_a_series_that_was_already_drifting_is_dropped_unless_it_leads():
    anomalous, normal = ranges()
    anomalous[0] += 5
    normal[1], anomalous[1] = np.split(np.arange(80.0), [60])

    assert rows_of(find_rule(anomalous, normal, [(0, 1, 1.0), (1, 1, 0.99)])) == [0]
    assert rows_of(find_rule(anomalous, normal, [(1, 1, 1.0), (0, 1, 0.1)])) == [1]


def test_terms_that_never_hold_together_are_not_joined():
    anomalous, normal = ranges()
    anomalous[0, :10] += 5
    anomalous[1, 10:] += 5
    anomalous[0, 10:] = anomalous[1, :10] = 9

    assert len(find_rule(anomalous, normal, [(0, 1, 1.0), (1, 1, 1.0)])) == 1


@given(st.floats(-1e12, 1e12), st.floats(1e-3, 1e9))
def test_a_limit_lies_within_its_gap(low, gap):
    assert low <= roundest_between(low, low + gap) < low + gap


@pytest.mark.parametrize(
    ("low", "high", "limit"), [(0.004, 0.04, 0.02), (812, 871, 840), (-3, 4, 0), (0, 1, 0.5)]
)
def test_a_limit_has_few_digits(low, high, limit):
    assert roundest_between(low, high) == limit


def test_numbers_get_the_digits_that_tell_them_apart():
    assert wording.numbers(0.99912, 0.99951, 1.0) == ["0.9991", "0.9995", "1"]
    assert wording.numbers(1234567.8, 0.000031234, 0) == ["1,234,568", "0.0000312", "0"]


def test_measures_match_figures_worked_by_hand():
    assert quality.hit_rate(["a", "x", "b", "c"], {"a", "b", "c"}) == pytest.approx(2 / 3)
    assert quality.entropy([("a", "b")] * 5) == 1
    assert quality.entropy([("a", "b"), ("a", "c")]) == 1.5
    assert quality.normalised(1, 2) == 1
    on_anomalous, on_normal = np.array([True, True, False, False]), np.array([True, False])
    assert quality.accuracy(on_anomalous, on_normal) == pytest.approx((2 / 3, 1 / 2, 4 / 7))
