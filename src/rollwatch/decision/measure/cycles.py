"""What a service does at this time of every hour, day and week, on each metric's scale."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.records import Flags, Floats
from rollwatch.core.time import DAY, HOUR, MINUTE, WEEK
from rollwatch.decision.harm import FEWEST_SAMPLES
from rollwatch.decision.measure.cadence import RECENT_SAMPLES
from rollwatch.decision.measure.samples import Samples
from rollwatch.numerics.kernels import lean_kernel

Singles = NDArray[np.float32]
# In a period with fewer, a step early or late would be most of it.
FEWEST_STEPS = 10
HALF_PRECISION = float(np.finfo(np.float16).eps)


class Cycles(NamedTuple):
    """Metrics by the steps of a day from the rollout's start, or NaN where nothing stands out."""

    recurring: Singles
    expected: Singles
    """It also trusts a single earlier day: the only one, or the same day a week ago."""
    highest: Singles
    """The worst of the earlier days."""


class Timetable:
    """The expected and the highest value of each metric for each minute of a day, or NaN.

    It is much of a rollout's memory. So it holds only the metrics that have a cycle, as heights
    above `origin` in half precision. They are rounded up, so that rounding never looks like harm.
    """

    def __init__(
        self, expected: Singles, highest: Singles, origin: Floats, step_seconds: int
    ) -> None:
        self._origin, self._steps = origin, max(MINUTE // step_seconds, 1)
        heights = np.empty((2, *expected.shape), np.float32)
        for one, out in zip((expected, highest), heights, strict=True):
            np.subtract(one, origin, out=out)
        if self._steps > 1:
            heights = np.fmax.reduceat(heights, np.arange(0, heights.shape[2], self._steps), 2)
        peak = np.fmax.reduce(heights, axis=2, keepdims=True)
        self._rows = np.flatnonzero(np.isfinite(peak).any(axis=0))
        self._peak, shares = peak[:, self._rows], heights.take(self._rows, axis=1)
        shares /= self._peak
        shares *= 1 + HALF_PRECISION
        self._shares = shares.astype(np.float16)

    def between(self, first: int, end: int) -> Floats:
        """The expected and then the highest values, as metrics by these live steps."""
        heights = np.full((2, len(self._origin), end - first), np.nan)
        minutes = np.arange(first, end) // self._steps % self._shares.shape[2]
        heights[:, self._rows] = self._shares[:, :, minutes] * self._peak
        return heights + self._origin


@lean_kernel
def _peaks(values: Floats, flip: float, out: Floats) -> None:
    """A scheduled job may start a step early or late. `out` ends where the values do."""
    peaks = out[len(out) - len(values) :]
    for step in range(len(values)):
        peaks[step] = flip * values[step]
    earlier, later = values[:-1], values[1:]
    after, before = peaks[1:], peaks[:-1]
    for step in range(len(earlier)):
        after[step] = np.fmax(after[step], flip * earlier[step])
    for step in range(len(later)):
        before[step] = np.fmax(before[step], flip * later[step])


@lean_kernel
def _usual_hour(peaks: Floats, moves: Floats, ordered: Singles, out: Singles) -> None:
    """The median of the earlier hours, at each step of a day."""
    hour, gap = ordered.shape[1], np.float32(np.inf)
    # All steps are sorted at once, by insertion, since comparing without a branch is far faster.
    for age in range(len(moves)):
        earlier, carried = peaks[len(peaks) - (age + 1) * hour :], ordered[age]
        for step in range(hour):
            carried[step] = gap if math.isnan(earlier[step]) else earlier[step] + moves[age]
        for rank in range(age):
            held = ordered[rank]
            for step in range(hour):
                one, other = held[step], carried[step]
                held[step] = one if one < other else other
                carried[step] = other if one < other else one
    for step in range(hour):
        count = len(moves)
        while count and ordered[count - 1, step] == gap:
            count -= 1
        median = np.float32(np.nan)
        if count >= FEWEST_SAMPLES:
            low, high = ordered[(count - 1) // 2, step], ordered[count // 2, step]
            median = low + (high - low) * np.float32(0.5)
        for place in range(step, len(out), hour):
            out[place] = median


@lean_kernel
def _with_days(peaks: Floats, moves: Floats, clear: float, out: Singles) -> None:
    """`out` has one metric's cycles, of which the first holds its usual hour and the rest NaN."""
    recurring, second, highest = out[0], out[1], out[2]
    day, nothing = len(recurring), np.float32(np.nan)
    for age in range(len(moves)):
        earlier = peaks[len(peaks) - (age + 1) * day :]
        for step in range(day):
            one = np.float32(earlier[step] + moves[age])
            second[step] = np.fmax(second[step], np.minimum(highest[step], one))
            highest[step] = np.fmax(highest[step], one)
    oldest, moved = peaks[len(peaks) - len(moves) * day :], np.nan
    if len(moves) == WEEK // DAY:
        moved = moves[-1]
    for step in range(day if len(moves) else 0):
        twice = second[step]
        recurring[step] = np.fmax(recurring[step], twice)
        second[step] = highest[step] if math.isnan(twice) else np.float32(oldest[step] + moved)
    for step in range(day):
        usual, once, worst = recurring[step], np.fmax(recurring[step], second[step]), highest[step]
        recurring[step] = usual if usual > clear else nothing
        second[step] = once if once > clear else nothing
        highest[step] = worst if worst > clear else nothing


@lean_kernel
def _fill(
    samples: Samples, moves: Floats, clear: Floats, peaks: Floats, ordered: Singles, out: Singles
) -> None:
    """`moves` has those of as many hours as `ordered` has rows, and then those of days."""
    for index in range(len(out)):
        _peaks(samples.week[samples.row[index]], samples.flip[index], peaks)
        _usual_hour(peaks, moves[index, : len(ordered)], ordered, out[index, 0])
        _with_days(peaks, moves[index, len(ordered) :], clear[index], out[index])


def _anchors(steps: int, period: int, most: int) -> list[int]:
    """Where each earlier period set out, newest first."""
    starts = range(steps - period, -period, -period)[:most]
    # The oldest has nothing before it, and its own end is at the same time of day.
    return [start if start > 0 else start + period for start in starts]


def cycles_of(
    samples: Samples, level: Floats, clear: Floats, warms_up: Flags, step_seconds: int
) -> Cycles:
    """What lies above `clear`, with each period moved so that it sets out from today's level.

    So an old outage is no cycle.
    """
    day, hour = max(DAY // step_seconds, 1), HOUR // step_seconds
    if (steps := samples.week.shape[1]) < FEWEST_SAMPLES * hour or day < FEWEST_STEPS:
        return Cycles(*np.full((3, len(level), 1), np.nan, np.float32))
    is_hourly = hour >= FEWEST_STEPS and HOUR % step_seconds == 0
    hours = _anchors(steps, hour, DAY // HOUR) if is_hourly else []
    days = _anchors(steps, day, WEEK // DAY) if steps > day / 2 else []
    columns = np.array(hours + days, np.int64)[:, None] + np.arange(-RECENT_SAMPLES, 0)
    before = samples.week.take(columns, axis=1, mode="clip")
    before[:, columns < 0] = np.nan
    moves = level[:, None] - samples.median(before)
    moves[np.isnan(moves)] = 0
    ordered = np.empty((len(hours), hour * is_hourly), np.float32)
    found = np.full((len(level), 3, day), np.nan, np.float32)
    # The oldest period may begin before the history does.
    _fill(samples, moves, clear, np.full(day + steps, np.nan), ordered, found)
    # Failures on one earlier day were an incident.
    found[~warms_up, 1], found[~warms_up, 2] = found[~warms_up, 0], np.nan
    return Cycles(*found.swapaxes(0, 1))
