"""The threshold at which the typical service raises as many false alarms as were asked for."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rollwatch.core.time import WEEK
from rollwatch.detectors.base import Array
from rollwatch.detectors.scores import Scores, alarming, joined_flags
from rollwatch.numerics.ranges import range_quality, ranges_of

FEWEST_OF_ONE = 3
"""A service shows a threshold of its own once it is allowed this many false alarms."""
FEWEST_TO_COUNT = 8
"""With fewer false alarms than this to allow, the threshold is extrapolated from that many."""
# Alarms merge as the threshold falls, so one that never ends would meet any budget.
LARGEST_SHARE = 0.1
NOISY_FACTOR = 2
"""A service counts for at most this many times its allowance, so it cannot deafen the others."""
PER_WEEK_WITHOUT_INCIDENTS = 3.5
PER_WEEK_TO_TRY = (1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 7.0, 10.0)
FEWEST_INCIDENTS = 3


class Validation(NamedTuple):
    found: Scores
    faulty: Array

    @property
    def normal(self) -> Array:
        return np.asarray(self.found.observed & ~self.faulty)

    def highest_nearby(self, values: Array) -> Array:
        """Among the steps that would be in one alarm with each."""
        from scipy.ndimage import maximum_filter1d

        return np.asarray(maximum_filter1d(values, 2 * self.found.join_steps + 3))

    @property
    def weeks(self) -> float:
        """The time in which an alarm would be false. Next to a fault it would be part of that."""
        clear = self.found.observed & ~self.highest_nearby(self.faulty)
        return int(clear.sum()) * self.found.step_seconds / WEEK


def count_false(alarms: Array, faulty: Array) -> int:
    """How many runs of alarming steps touch no faulty step."""
    runs, before = ranges_of(alarms), np.concatenate([[0], np.cumsum(faulty)])
    return int(np.count_nonzero(before[runs[:, 0]] == before[runs[:, 1]]))


def _peaks(one: Validation) -> Array:
    """The top of each false alarm that some threshold would raise, the highest first."""
    found = one.found
    scores = np.where(found.observed, found.comparable, -np.inf)
    nearby = one.highest_nearby(np.where(one.faulty, np.inf, scores))
    tops = ranges_of(joined_flags(one.normal & (scores == nearby), found.join_steps))[:, 0]
    return np.asarray(-np.sort(-scores[tops]))


def _of_median_service(per_week: float, services: Sequence[Validation]) -> float:
    own = []
    for one in services:
        peaks = _peaks(one)
        own.append(np.interp(per_week * one.weeks, np.arange(len(peaks)) + 0.5, peaks))
    return float(np.median(own))


def _of_all_together(per_week: float, services: Sequence[Validation]) -> float | None:
    """Peaks over threshold, counted in alarms and not in steps. None if there are hardly any."""
    weeks = sum(one.weeks for one in services)
    counted = max(per_week * weeks, FEWEST_TO_COUNT)
    each = (_peaks(one)[: int(NOISY_FACTOR * counted * one.weeks / weeks) + 1] for one in services)
    peaks = -np.sort(-np.concatenate([np.empty(0), *each]))[: int(counted) + 1]
    if len(peaks) <= 2:
        return None
    # An exponential tail. Its scale comes from the median, as a peak may be an unmarked fault.
    scale = np.median(peaks[:-1] - peaks[-1]) / math.log(2)
    return float(peaks[-1] + scale * math.log(max((len(peaks) - 1) / (per_week * weeks), 1)))


def threshold_for(per_week: float, services: Sequence[Validation]) -> float:
    normal = np.concatenate([one.found.comparable[one.normal] for one in services])
    services = [one for one in services if one.weeks]
    known = [one for one in services if per_week * one.weeks >= FEWEST_OF_ONE and len(_peaks(one))]
    if 2 * len(known) > len(services):
        threshold = _of_median_service(per_week, known)
    elif (together := _of_all_together(per_week, services)) is not None:
        threshold = together
    else:
        # Too little time to show a tail: as far again as the highest score lies above the usual.
        threshold = 2 * normal.max() - np.median(normal)
    lowest = np.quantile(normal, 1 - LARGEST_SHARE, method="higher")
    return float(np.nextafter(max(threshold, lowest), np.inf))


def _range_f1(one: Validation, threshold: float, floor: float) -> float:
    found = one.found
    alarms = alarming(found.comparable, found.observed, threshold, floor)
    runs = ranges_of(joined_flags(alarms, found.join_steps))
    return range_quality(ranges_of(one.faulty), runs)["AD2"].f1


def best_per_week(services: Sequence[Validation], floor_of: Callable[[float], float]) -> float:
    """Where nobody has asked for a number: the one at which the known faults are found best."""
    troubled = [one for one in services if one.faulty.any()]
    if sum(len(ranges_of(one.faulty)) for one in troubled) < FEWEST_INCIDENTS:
        return PER_WEEK_WITHOUT_INCIDENTS
    tried = (threshold_for(per_week, services) for per_week in PER_WEEK_TO_TRY)
    f1s = [np.mean([_range_f1(one, at, floor_of(at)) for one in troubled]) for at in tried]
    # Range F1 jumps with each alarm, so a number is judged together with its neighbours.
    return PER_WEEK_TO_TRY[np.convolve(np.pad(f1s, 1, "edge"), (1, 2, 1), "valid").argmax()]
