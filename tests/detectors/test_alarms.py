"""From scores to alarms: lulls are bridged, and each day begins from a new past."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rollwatch.detectors.fitting import fit_detector
from rollwatch.detectors.scores import alarm_ranges, alarming, joined_flags
from rollwatch.testing.fleet import (
    DAY_STEPS,
    time_of,
    toy_dataset,
    toy_frame,
    toy_settings,
    with_fault,
)


@given(st.lists(st.booleans(), max_size=30), st.integers(0, 5))
def test_a_step_is_in_an_alarm_if_two_alarming_ones_close_together_enclose_it(flags, lull):
    places = np.flatnonzero(flags).tolist()
    expected = [
        any(a <= step <= b and b - a <= lull + 1 for a in places for b in places)
        for step in range(len(flags))
    ]
    assert joined_flags(np.array(flags, bool), lull).tolist() == expected


@given(st.lists(st.sampled_from([0, 1, 2, np.nan]), max_size=20), st.booleans())
def test_a_held_alarm_lasts_through_dips_and_gaps_until_the_score_is_under_the_floor(scores, on):
    scores = np.array(scores, float)
    found, expected = alarming(scores, ~np.isnan(scores), 2, 1, on), []
    for score in scores:
        on = score >= 2 or (on and not score < 1)
        expected.append(on and not np.isnan(score))
    assert found.tolist() == expected


@pytest.fixture(scope="module")
def bundle():
    settings = toy_settings("mahalanobis-per-service", join_steps=6)
    return fit_detector(toy_dataset(incidents=False), settings)


@pytest.mark.parametrize(("second", "alarms"), [(616, 1), (640, 2)])
def test_two_bursts_are_one_alarm_only_if_the_lull_is_short(bundle, second, alarms):
    frame = toy_frame("unseen", 9)
    for first in (605, second):
        with_fault(frame, first, steps=4)
    found = bundle.detect(frame, time_of(600), time_of(660))
    assert len(alarm_ranges(found)) == alarms and not found.alarms[15]


def test_each_day_is_scored_as_if_it_were_the_first(bundle):
    frame, quiet = toy_frame("unseen", 9), replace(bundle, threshold=np.inf)
    whole, second = (quiet.detect(frame, time_of(at)).scores for at in (500, 500 + DAY_STEPS))
    np.testing.assert_array_equal(whole[DAY_STEPS:], second)


def test_an_alarm_that_is_going_on_does_not_become_the_usual(bundle):
    frame = toy_frame("unseen", 9)
    with_fault(frame, 450, steps=280)
    found = bundle.detect(frame, time_of(400))
    assert len(found.scores) == 368 and found.alarms[51:330].all()
