import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rollwatch.core.records import ServiceFrame
from rollwatch.explain.alarm import explain_alarm
from rollwatch.explain.records import Explanation
from rollwatch.numerics.quantiles import quantiles
from rollwatch.settings.decision import DecisionSettings

FIRST, STEPS, ONSET = 30_000_000, 3000, 2980
METRICS = ("cpu", "error_rate", "latency_p99", "requests")
LEVELS = np.array([[2.0], [0.002], [400.0], [900.0]])
awkward = st.sampled_from([0.0, 1.0, -3.5, 1e-300, 1e9, 1e300, np.nan, np.inf]) | st.floats(-9, 9)


def calm():
    return LEVELS * np.random.default_rng(0).normal(1, 0.05, (len(METRICS), STEPS))


def explained(values, onset=ONSET, end=STEPS, metrics=METRICS, **options):
    frame = ServiceFrame("checkout", metrics, FIRST, 60, values)
    times = (FIRST + onset) * 60, (FIRST + end) * 60
    return explain_alarm(frame, *times, DecisionSettings(), **options)


def test_the_broken_series_are_named_with_range_value_and_onset():
    values = calm()
    values[1, ONSET + 4 :] = 0.04
    values[2, ONSET + 4 :] *= 4

    explanation = explained(values)

    assert set(explanation.top_metrics) == {"error_rate", "latency_p99"}
    errors = next(item for item in explanation.evidence if item.metric == "error_rate")
    assert (errors.observed, errors.direction) == (0.04, "above")
    assert errors.since == (FIRST + ONSET + 4) * 60
    usual = np.quantile(values[1, :ONSET], [0.01, 0.99])
    assert [errors.usual_low, errors.usual_high] == pytest.approx(usual)
    assert 0.95 < sum(item.share for item in explanation.evidence) <= 1
    assert explanation.rule == "checkout error_rate > 0.02 and latency_p99 > 1000"


def test_a_fall_is_told_as_a_fall():
    values = calm()
    values[3, ONSET:] = 100

    explanation = explained(values)

    assert explanation.sentence.startswith("checkout requests fell to 100 (usually 7")
    assert explanation.rule == "checkout requests < 500"


def test_units_do_not_move_the_ranking():
    values = calm()
    values[0, ONSET:] *= 1.6
    values[2, ONSET:] *= 1.4
    rescaled = values * np.array([[1e-6], [1], [1e9], [1]]) + np.array([[5], [0], [0], [0]])

    shares, same = ([item.share for item in explained(x).evidence] for x in (values, rescaled))

    assert (
        explained(rescaled).top_metrics == explained(values).top_metrics == ["cpu", "latency_p99"]
    )
    assert same == pytest.approx(shares, abs=1e-3)


def test_the_ranking_does_not_depend_on_the_scale_of_the_data():
    values = np.array([[0.001], [0.3]]) * np.random.default_rng(0).normal(1, 0.05, (2, STEPS))
    values[:, ONSET:] *= np.array([[4], [2]])

    assert explained(values, metrics=("a", "b")).top_metrics[0] == "a"
    assert explained(values * 100, metrics=("a", "b")).top_metrics[0] == "a"
    assert explained(values, metrics=("error_rate", "b")).top_metrics[0] == "error_rate"


def test_a_change_that_began_before_the_range_is_dated_to_then():
    values = calm()
    values[2, ONSET - 7 :] *= 3

    assert explained(values).evidence[0].since == (FIRST + ONSET - 7) * 60


def test_a_series_that_stops_reporting_is_evidence():
    values = calm()
    values[0, ONSET:] = np.nan

    explanation = explained(values)

    first = explanation.evidence[0]
    assert (first.metric, first.direction, first.observed) == ("cpu", "missing", None)
    assert explanation.rule == "checkout cpu is missing"


def test_a_counter_is_explained_by_its_increases():
    values = calm()
    rates = np.random.default_rng(1).poisson(3, STEPS).astype(float)
    rates[ONSET:] = 80
    values[1] = 1e6 + rates.cumsum()

    first = explained(values, metrics=("cpu", "errors_total", "latency", "requests")).evidence[0]

    assert (first.metric, first.observed) == ("errors_total", 80)


def test_what_follows_the_range_does_not_change_it():
    values = calm()
    values[2, ONSET:] *= 3
    later = values.copy()
    later[0, ONSET + 10 :] *= 100

    assert explained(later, end=ONSET + 10) == explained(values, end=ONSET + 10)


@pytest.mark.parametrize(("onset", "end"), [(-50, -10), (STEPS + 5, STEPS + 9), (100, 100)])
def test_a_range_with_no_steps_has_no_evidence(onset, end):
    assert explained(calm(), onset, end) == Explanation()


@pytest.mark.filterwarnings("error")
@given(arrays(float, (4, 30), elements=awkward), st.integers(0, 29))
def test_any_values_give_strict_json_that_reads_back(values, onset):
    explanation = explained(values, onset, 30, limit=3)

    text = json.dumps(explanation.to_json(), allow_nan=False)

    assert Explanation.from_json(json.loads(text)) == explanation
    shares = [item.share for item in explanation.evidence]
    assert shares == sorted(shares, reverse=True)
    assert len(shares) <= 3 and sum(shares) <= 1.001


@pytest.mark.filterwarnings("ignore:All-NaN")
@given(arrays(float, (3, 17), elements=st.just(np.nan) | st.floats(-1e9, 1e9)))
def test_quantiles_agree_with_numpy(rows):
    levels = (0.0, 0.01, 0.5, 0.99, 1.0)

    np.testing.assert_allclose(quantiles(rows, levels), np.nanquantile(rows, levels, 1), atol=1e-5)
