"""Scaling, baselines, and the stream around a detector."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rollwatch.core.grid import clipped
from rollwatch.core.records import ServiceFrame
from rollwatch.detectors import rolling
from rollwatch.detectors.base import Steps
from rollwatch.detectors.baseline import Profile
from rollwatch.detectors.fitting import fit_detector
from rollwatch.detectors.scores import Alarm, Scores, alarm_ranges
from rollwatch.detectors.stream import FEWEST_STEPS
from rollwatch.errors import InputError
from rollwatch.testing.fleet import (
    FIRST,
    STEP,
    time_of,
    toy_dataset,
    toy_frame,
    toy_settings,
    with_fault,
)


def gappy(seed, length, gaps):
    rng = np.random.default_rng(seed)
    return np.where(rng.random((length, 3)) < gaps, np.nan, rng.normal(size=(length, 3)))


@given(st.integers(0, 99), st.integers(1, 30), st.sampled_from([0, 0.3, 0.95]), st.floats(0, 1))
def test_quantile_and_mean_equal_numpys(seed, length, gaps, share):
    values = gappy(seed, length, gaps)
    with warnings.catch_warnings(action="ignore"):
        expected = np.nanquantile(values, share, axis=0), np.nanmean(values, axis=0)
    np.testing.assert_allclose(rolling.quantile(values, share), expected[0], atol=1e-12)
    np.testing.assert_allclose(rolling.mean(values), expected[1], atol=1e-12)


@given(st.integers(0, 99), st.integers(1, 60), st.sampled_from([0, 0.6]), st.integers(1, 4))
def test_the_recent_level_equals_its_naive_twin(seed, count, gaps, block):
    steps, blocks = Steps(gappy(seed, 60, gaps), 1000 + seed, 60), 5
    slots = steps.first_slot + np.arange(60)
    expected = np.zeros((60, 3))
    for row, column in np.ndindex(60, 3):
        earlier = range(slots[row] // block - blocks, slots[row] // block)
        groups = [steps.values[slots // block == one, column] for one in earlier]
        means = [np.nanmean(group) for group in groups if not np.isnan(group).all()]
        expected[row, column] = np.median(means) if len(means) >= blocks / 4 else 0
    found = rolling.recent_level(steps, block, blocks, count)
    np.testing.assert_allclose(found, expected[-count:], atol=1e-12)


@pytest.mark.parametrize("days", [1, 2, 7])
def test_the_daily_profile_fits_the_wave_and_not_an_incident(days):
    slots = 777 + np.arange(days * 1440 + 1440)
    wave = np.sin(2 * np.pi * slots / 1440)[:, None].astype(np.float32)
    past = wave[:-1440].copy()
    past[500:530] += 30
    profile = Profile.of(Steps(past, 777, 60))
    assert np.abs(profile.removed(Steps(wave, 777, 60)).values[-1440:]).max() < 0.2


@pytest.fixture(scope="module")
def bundle():
    settings = toy_settings("mahalanobis-per-service", threshold={"false_alarms_per_week": 0.1})
    return fit_detector(toy_dataset(), settings)


def test_a_counter_scores_as_its_increases_and_a_reset_is_no_alarm(bundle):
    gauges = toy_frame("unseen", 5)
    counters = replace(gauges, values=gauges.values.cumsum(axis=1))
    gauges.values[:, 0] = np.nan
    expected = bundle.detect(gauges, time_of(600)).scores
    np.testing.assert_allclose(bundle.detect(counters, time_of(600)).scores, expected, rtol=1e-3)
    counters.values[0, 700:] -= counters.values[0, 699]
    assert bundle.detect(counters, time_of(600)).scores[101:].max() < 2 * expected.max()


def test_smoothing_is_the_usual_moving_average_with_its_bias_corrected(bundle):
    frame = toy_frame("unseen", 5)
    raw, smooth = (
        replace(bundle, recipe=bundle.recipe.model_copy(update={"smoothing": weight}))
        .detect(frame, time_of(700))
        .scores
        for weight in (0, 0.8)
    )
    weights = 0.8 ** np.arange(len(raw))
    expected = [np.average(raw[step::-1], weights=weights[: step + 1]) for step in range(len(raw))]
    np.testing.assert_allclose(smooth, expected)


def adapted_once(bundle):
    """As a bare stream is. In the service, the watcher makes a new one each day."""
    return replace(bundle, recipe=bundle.recipe.model_copy(update={"adapts_daily": False}))


def test_a_new_service_is_judged_after_a_few_steps_however_they_arrive(bundle):
    frame = toy_frame("new", 5, length=300)
    frame.values[:, 3:6] = np.nan
    with_fault(frame, 250)
    batch = bundle.detect(frame, time_of(-50))
    assert batch.first_slot == FIRST
    assert batch.observed.argmax() == FEWEST_STEPS + 3
    assert batch.alarms[250:264].all()
    assert not batch.alarms[150:250].any()
    stream = bundle.stream(clipped(frame, FIRST, FIRST))
    streamed = Scores.joined([stream.push(column[:, None]) for column in frame.values.T])
    once = adapted_once(bundle).detect(frame, time_of(-50))
    np.testing.assert_allclose(streamed.scores, once.scores)


def test_finer_input_is_resampled_and_coarser_input_is_refused(bundle):
    frame = toy_frame("unseen", 5)
    finer = ServiceFrame("unseen", frame.metrics, 3 * FIRST, STEP // 3, frame.values.repeat(3, 1))
    first, second = (bundle.detect(one, time_of(700)).scores for one in (frame, finer))
    np.testing.assert_allclose(first, second)
    with pytest.raises(InputError, match="step of 1800 s, but the detector's is 900 s"):
        bundle.detect(replace(frame, step_seconds=2 * STEP), time_of(700))


def test_values_of_the_wrong_shape_are_refused(bundle):
    with pytest.raises(InputError, match="watched with 4 metrics"):
        bundle.stream(toy_frame("unseen", 5)).push(np.zeros((3, 1)))


def test_a_detector_bound_to_metrics_judges_nothing_of_a_service_without_them():
    bound = fit_detector(toy_dataset(), toy_settings("mahalanobis"))
    assert not bound.detect(toy_frame("other", 5, ("x", "y")), time_of(700)).observed.any()


def test_alarms_are_runs_of_steps_with_their_peaks():
    values = np.array([0, 3, 5, 0, 4.0])
    scores = Scores("api", ("a",), 10, 60, values, values >= 0, values > 1)
    assert alarm_ranges(scores) == [Alarm("api", 660, 780, 5), Alarm("api", 840, 900, 4)]


@pytest.mark.parametrize("scaling", ["service", "residual"])
@pytest.mark.parametrize(
    "metric, size, alarms",
    [
        ("wait_ms", 0.8, True),
        ("wait_ms", -0.8, False),
        ("uptime_pct", 0.8, False),
        ("cpu", -0.8, True),
    ],
)
def test_an_improvement_is_no_alarm(scaling, metric, size, alarms):
    frame, dataset = toy_frame("unseen", 1, (metric, "a", "b", "c")), toy_dataset()
    renamed = replace(
        dataset, frame=lambda name: replace(dataset.frame(name), metrics=frame.metrics)
    )
    bundle = fit_detector(renamed, toy_settings("mahalanobis", scaling=scaling))
    calm = bundle.detect(frame, time_of(600)).scores.max()
    with_fault(frame, 700, size=size)
    assert (bundle.detect(frame, time_of(600)).scores.max() > 2 * calm) == alarms


def test_a_counter_that_is_reported_every_second_step_is_judged():
    bundle = adapted_once(fit_detector(toy_dataset(), toy_settings("mahalanobis")))
    gauges = toy_frame("unseen", 1)
    with_fault(gauges, 700)
    counters = replace(gauges, values=gauges.values.cumsum(axis=1))
    counters.values[:, 1::2] = np.nan
    batch = bundle.detect(counters, time_of(600))
    assert batch.observed[::2].all()
    assert 100 <= batch.scores.argmax() < 116
    stream = bundle.stream(clipped(counters, FIRST, FIRST + 600))
    streamed = [stream.push(counters.values[:, [at]]).scores[0] for at in range(600, 768)]
    np.testing.assert_allclose(streamed, batch.scores, rtol=1e-3)
