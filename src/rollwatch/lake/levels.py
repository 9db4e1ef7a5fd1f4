"""A series' order of magnitude by the hour, and the lasting jump that a changed unit leaves."""

import math
from collections.abc import Mapping
from itertools import groupby
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.core.time import HOUR, WEEK

Runs = str
"""Of each, its first hour since 1970, its number of hours with values, and its level in decibels.

Every ingest loads those of every week, and one text costs far less than many small lists.
"""
HOURS_A_DAY = 24
ONE_LEVEL_DB = 2
# A factor of 25. The nearest units that are told apart, seconds and minutes, differ by 60.
JUMP_DB = 14
# Around 60 and 100, and from around 1,000 up.
CONVERSIONS_DB = ((16, 22), (27, math.inf))
# What is shorter is more likely an incident.
HOURS_AT_AN_END, HOURS_IN_BETWEEN = 4, 24
# A series that often goes so far, such as one that is idle at night, has that as a habit.
SHARE_OF_FAR_HOURS = 0.8
RISING_SHARE_OF_A_COUNTER = 0.95


class Jump(NamedTuple):
    decibels: float
    start: int
    end: int | None
    """When the earlier level came back, if it did."""

    @property
    def factor(self) -> float:
        return float(10 ** (self.decibels / 10))

    @property
    def is_a_conversion(self) -> bool:
        return any(low <= abs(self.decibels) <= high for low, high in CONVERSIONS_DB)


def _runs_in_week(values: Floats, times: Integers) -> Runs:
    """The hours' geometric means, joined while they stay alike. A running total has no level."""
    values, hours = values[values > 0], times[values > 0] // HOUR
    changes = np.diff(values)
    if not len(values) or (changes > 0).sum() > RISING_SHARE_OF_A_COUNTER * (changes != 0).sum():
        return ""
    hours, firsts, counts = np.unique(hours, return_index=True, return_counts=True)
    levels = np.rint(10 * np.add.reduceat(np.log10(values), firsts) / counts).astype(int)
    runs: list[list[int]] = []
    for hour, level in zip(hours.tolist(), levels.tolist(), strict=True):
        if runs and abs(level - runs[-1][2]) <= ONE_LEVEL_DB:
            runs[-1][1] += 1
        else:
            runs.append([hour, 1, level])
    return "".join(f"{hour} {count} {level} " for hour, count, level in runs)


def runs_of(values: Floats, times: Integers) -> Runs:
    """Week by week, as the lake holds them, so that a folder and the lake give the same."""
    edges = np.flatnonzero(np.diff(times // WEEK)) + 1
    return "".join(map(_runs_in_week, np.split(values, edges), np.split(times, edges)))


def _far_stretch(levels: Integers, sign: int) -> tuple[int, int] | None:
    """The one lasting stretch of hours that lies far above, or far below, all the rest."""
    # Not the median, which may be the very hour of the change.
    far = sign * levels - np.quantile(sign * levels, 0.4, method="lower") >= JUMP_DB
    stretches = [[*places] for is_far, places in groupby(range(len(far)), far.item) if is_far]
    longest = max(stretches, key=len, default=[])
    if not longest or len(longest) < SHARE_OF_FAR_HOURS * far.sum():
        return None
    first, end = longest[0], longest[-1] + 1
    needed = HOURS_AT_AN_END if first == 0 or end == len(far) else HOURS_IN_BETWEEN
    return (first, end) if min(len(longest), len(far) - len(longest)) >= needed else None


def _jump_in(runs: Runs) -> Jump | None:
    starts, counts, by_run = np.fromstring(runs, np.int64, sep=" ").reshape(-1, 3).T
    if len(by_run) < 2 or np.ptp(by_run) < JUMP_DB:
        return None
    levels, times = np.repeat(by_run, counts), (HOUR * np.repeat(starts, counts)).tolist()
    for first, end in filter(None, (_far_stretch(levels, sign) for sign in (1, -1))):
        first, end = (first, end) if first else (end, len(levels))
        # Growth gets as far, but not from one hour to the next.
        if np.ptp(levels[max(first - 2, 0) : first + 2]) >= JUMP_DB:
            before, after = levels[:first][-HOURS_A_DAY:], levels[first:end][:HOURS_A_DAY]
            back = times[end] if end < len(times) else None
            return Jump(float(np.median(after) - np.median(before)), times[first], back)
    return None


def unit_changes(runs: Mapping[str, Runs]) -> dict[str, Jump]:
    """Of one service's metrics. If another jumps with them by any odd factor, its load changed."""
    jumps = {metric: jump for metric, own in runs.items() if (jump := _jump_in(own))}
    of_load = [jump.start for jump in jumps.values() if not jump.is_a_conversion]
    return {
        metric: jump
        for metric, jump in jumps.items()
        if all(abs(jump.start - start) > HOUR for start in of_load)
    }
