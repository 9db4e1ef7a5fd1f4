"""What is usual for each series: a small summary of up to a week of its history."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.core.time import DAY
from rollwatch.numerics.kernels import kernel

# Columns of `Baseline.table`. First the number of points, and the quantiles of `QUANTILES`.
COUNT, LOWEST, RARE_LOW, LOW, MEDIAN, HIGH, RARE_HIGH, HIGHEST = range(8)
# The mean, and the spread around it, around a moving level, and around the daily cycle.
MEAN, DEVIATION, SHIFT, DAILY_SHIFT = range(8, 12)
# The change from one point to the next that one in a thousand exceeds, and the largest of late.
JUMP, RECENT_JUMP = range(12, 14)
# Just before the rollout: the level, its distance from the daily cycle, and the range of late.
LEVEL, DAILY_OFFSET, RECENT_LOW, RECENT_HIGH = range(14, 18)
# The last point, the steps since, and the longest gap among the points that set the level.
LAST, LAST_GAP, LONGEST_GAP = range(18, 21)
# The last change, and the mean size of the changes in that change, of late.
LAST_CHANGE, RECENT_BEND = range(21, 23)
COLUMNS = 23
# Rows of `Baseline.daily`.
TYPICAL, FLOOR, CEILING = range(3)

QUANTILES = (0.0, 0.001, 0.01, 0.5, 0.99, 0.999, 1.0)
LEVEL_POINTS = 30
RECENT_POINTS = 120
BIN_SECONDS = 600
# So that a week of them, sorted and not, stays in the processor's cache.
ROWS_AT_ONCE = 5
# An earlier outage or a glitch counts as lying at most this many usual ranges outside that range.
OUTLIER_RANGES = 10.0


@kernel
def _quantile(ordered: Floats, share: float) -> float:
    place = share * (len(ordered) - 1)
    below = int(place)
    above = min(below + 1, len(ordered) - 1)
    return ordered[below] + (place - below) * (ordered[above] - ordered[below])


@kernel
def _median_of_few(values: Floats) -> float:
    """Sorts in place, by insertion."""
    for index in range(1, len(values)):
        value = values[index]
        while index and values[index - 1] > value:
            values[index] = values[index - 1]
            index -= 1
        values[index] = value
    return _quantile(values, 0.5)


@kernel
def _distribution(ordered: Floats, out: Floats) -> None:
    for offset, share in enumerate(QUANTILES):
        out[LOWEST + offset] = _quantile(ordered, share)
    reach = OUTLIER_RANGES * (out[HIGH] - out[LOW])
    if reach > 1e-9 * abs(out[MEDIAN]):
        for column in range(LOWEST, HIGHEST + 1):
            out[column] = min(max(out[column], out[LOW] - reach), out[HIGH] + reach)
    lowest, median, highest = out[LOWEST], out[MEDIAN], out[HIGHEST]
    total = squares = 0.0
    for value in ordered:
        offset_value = min(max(value, lowest), highest) - median
        total += offset_value
        squares += offset_value * offset_value
    mean = total / len(ordered)
    out[MEAN] = median + mean
    out[DEVIATION] = np.sqrt(max(squares / len(ordered) - mean * mean, 0.0))


@kernel
def _recent(values: Floats, out: Floats) -> None:
    latest = np.empty(RECENT_POINTS)
    seen = gap = longest = 0
    for index in range(len(values) - 1, -1, -1):
        if np.isnan(values[index]):
            gap += 1
            continue
        if seen == 0:
            out[LAST], out[LAST_GAP] = values[index], gap
        elif seen < LEVEL_POINTS:
            longest = max(longest, gap)
        latest[seen] = values[index]
        seen, gap = seen + 1, 0
        if seen == RECENT_POINTS:
            break
    out[LONGEST_GAP], out[RECENT_JUMP] = longest, 0.0
    out[RECENT_LOW] = out[RECENT_HIGH] = latest[0]
    for index in range(1, seen):
        out[RECENT_JUMP] = max(out[RECENT_JUMP], abs(latest[index] - latest[index - 1]))
        out[RECENT_LOW] = min(out[RECENT_LOW], latest[index])
        out[RECENT_HIGH] = max(out[RECENT_HIGH], latest[index])
    bends = np.abs(np.diff(latest[:seen], 2))
    out[LAST_CHANGE] = latest[0] - latest[1] if seen > 1 else 0.0
    out[RECENT_BEND] = bends.mean() if len(bends) else 0.0
    out[LEVEL] = _median_of_few(latest[: min(seen, LEVEL_POINTS)])


@kernel
def _daily_cycle(values: Floats, day_steps: int, bin_steps: int, daily: Floats) -> None:
    """Each part of the day, counted from the rollout's start, as the earlier days had it."""
    days = -(-len(values) // day_steps)
    means, lows, highs = np.empty(days), np.empty(days), np.empty(days)
    for part in range(daily.shape[1]):
        seen = 0
        for day in range(1, days + 1):
            start = len(values) - day * day_steps + part * bin_steps
            total, count, low, high = 0.0, 0, np.inf, -np.inf
            for index in range(max(start, 0), min(start + bin_steps, len(values))):
                value = values[index]
                if not np.isnan(value):
                    total, count = total + value, count + 1
                    low, high = min(low, value), max(high, value)
            if count:
                means[seen], lows[seen], highs[seen] = total / count, low, high
                seen += 1
        # One day alone would be its own yardstick, and look perfectly regular.
        if seen >= 2:
            daily[TYPICAL, part] = _median_of_few(means[:seen])
            _median_of_few(lows[:seen])
            _median_of_few(highs[:seen])
            # One odd day, such as an earlier incident, must not widen the range.
            odd = 1 if seen >= 3 else 0
            daily[FLOOR, part], daily[CEILING, part] = lows[odd], highs[seen - 1 - odd]


@kernel
def _changes(values: Floats, typical: Floats, day_steps: int, bin_steps: int, out: Floats) -> None:
    largest_jumps = np.zeros(int(out[COUNT]) // 1000 + 1)
    level = previous = offset = np.nan
    shifts = daily_shifts = 0.0
    daily_count = 0
    phase = -len(values) % day_steps
    part, inside = divmod(phase, bin_steps)
    for value in values:
        expected = typical[part]
        phase, inside = phase + 1, inside + 1
        if phase == day_steps:
            phase = part = inside = 0
        elif inside == bin_steps:
            part, inside = part + 1, 0
        if np.isnan(value):
            continue
        if np.isnan(level):
            level = previous = value
        jump, place = abs(value - previous), 0
        if jump > largest_jumps[0]:
            while place + 1 < len(largest_jumps) and largest_jumps[place + 1] < jump:
                largest_jumps[place] = largest_jumps[place + 1]
                place += 1
            largest_jumps[place] = jump
        previous, shift = value, value - level
        shifts += shift * shift
        level += shift * (1 / LEVEL_POINTS)
        if not np.isnan(expected):
            if daily_count == 0:
                offset = value - expected
            shift = value - expected - offset
            daily_shifts, daily_count = daily_shifts + shift * shift, daily_count + 1
            offset += shift * (1 / LEVEL_POINTS)
    out[JUMP], out[SHIFT] = largest_jumps[0], np.sqrt(shifts / out[COUNT])
    out[DAILY_SHIFT] = np.sqrt(daily_shifts / daily_count)
    offsets, seen = np.empty(LEVEL_POINTS), 0
    for back in range(1, min(LEVEL_POINTS, len(values)) + 1):
        offsets[seen] = values[-back] - typical[-back % day_steps // bin_steps]
        seen += not np.isnan(offsets[seen])
    out[DAILY_OFFSET] = _median_of_few(offsets[:seen]) if seen else np.nan


@kernel
def _summarise(
    history: Floats, ordered: Floats, day_steps: int, bin_steps: int, table: Floats, daily: Floats
) -> None:
    values = np.empty(history.shape[1])
    for row in range(len(history)):
        out = table[row]
        out[COUNT] = count = np.searchsorted(ordered[row], np.inf)
        if count:
            _distribution(ordered[row, :count], out)
            lowest, highest = out[LOWEST], out[HIGHEST]
            for index in range(len(values)):
                value = history[row, index]
                values[index] = lowest if value < lowest else highest if value > highest else value
            _recent(values, out)
            _daily_cycle(values, day_steps, bin_steps, daily[row])
            _changes(values, daily[row, TYPICAL], day_steps, bin_steps, out)


@dataclass(frozen=True, eq=False)
class Baseline:
    """`table` is series by columns; `daily` is series by rows by parts of the day."""

    table: Floats
    daily: Floats
    day_steps: int
    bin_steps: int

    @classmethod
    def of(cls, history: Floats, step_seconds: int) -> Self:
        day_steps = max(DAY // step_seconds, 1)
        bin_steps = max(BIN_SECONDS // step_seconds, 1)
        table = np.full((len(history), COLUMNS), np.nan)
        daily = np.full((len(history), 3, -(-day_steps // bin_steps)), np.nan)
        for first in range(0, len(history), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            ordered = np.sort(history[rows], axis=1)
            _summarise(history[rows], ordered, day_steps, bin_steps, table[rows], daily[rows])
        return cls(table, daily, day_steps, bin_steps)
