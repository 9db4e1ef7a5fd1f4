"""What is usual for each series: a small summary of up to a week of its history."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from rollwatch.core.derived import once_for
from rollwatch.core.records import Floats
from rollwatch.core.time import DAY
from rollwatch.numerics.kernels import lean_kernel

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
# So that they stay in the processor's cache, sorted and not.
VALUES_AT_ONCE = 50_000
# An earlier outage or a glitch counts as lying at most this many usual ranges outside that range.
OUTLIER_RANGES = 10.0


@lean_kernel
def _median_of_few(values: Floats, count: int) -> float:
    """Of the first so many, which it sorts in place, by insertion."""
    for index in range(1, count):
        value = values[index]
        while index and values[index - 1] > value:
            values[index] = values[index - 1]
            index -= 1
        values[index] = value
    low, high = values[(count - 1) // 2], values[count // 2]
    return low + 0.5 * (high - low)


@lean_kernel
def _distribution(ordered: Floats, shares: Floats, table: Floats) -> None:
    for row in range(len(table)):
        values, out, count = ordered[row], table[row], ordered.shape[1]
        while count and math.isnan(values[count - 1]):
            count -= 1
        out[COUNT] = count
        if not count:
            continue
        for offset in range(len(shares)):
            place = shares[offset] * (count - 1)
            below = int(place)
            rise = values[below + (below + 1 < count)] - values[below]
            out[LOWEST + offset] = values[below] + (place - below) * rise
        reach = OUTLIER_RANGES * (out[HIGH] - out[LOW])
        if reach > 1e-9 * abs(out[MEDIAN]):
            for column in range(LOWEST, HIGHEST + 1):
                out[column] = np.fmin(np.fmax(out[column], out[LOW] - reach), out[HIGH] + reach)
        lowest, median, highest = out[LOWEST], out[MEDIAN], out[HIGHEST]
        total = squares = 0.0
        for index in range(count):
            value = values[index]
            value = (lowest if value < lowest else highest if value > highest else value) - median
            total, squares = total + value, squares + value * value
        mean = total / count
        out[MEAN] = median + mean
        out[DEVIATION] = math.sqrt(np.fmax(squares / count - mean * mean, 0.0))


@lean_kernel
def _recent(history: Floats, latest: Floats, table: Floats) -> None:
    for row in range(len(table)):
        values, out = history[row], table[row]
        seen = gap = longest = 0
        jump = bends = change = 0.0
        for index in range(len(values) - 1, -1, -1):
            value = values[index]
            if math.isnan(value):
                gap += 1
                continue
            if seen == 0:
                out[LAST], out[LAST_GAP] = value, gap
            else:
                longest = gap if (seen < LEVEL_POINTS) & (gap > longest) else longest
                earlier = value - latest[seen - 1]
                bends += abs(earlier - change) if seen > 1 else 0.0
                jump, change = np.fmax(jump, abs(earlier)), earlier
            out[RECENT_LOW] = np.fmin(out[RECENT_LOW], value)
            out[RECENT_HIGH] = np.fmax(out[RECENT_HIGH], value)
            latest[seen], seen, gap = value, seen + 1, 0
            if seen == RECENT_POINTS:
                break
        if seen:
            out[LONGEST_GAP], out[RECENT_JUMP] = longest, jump
            out[LAST_CHANGE] = latest[0] - latest[1] if seen > 1 else 0.0
            out[RECENT_BEND] = bends / (seen - 2) if seen > 2 else 0.0
            out[LEVEL] = _median_of_few(latest, seen if seen < LEVEL_POINTS else LEVEL_POINTS)


@lean_kernel
def _daily_cycle(
    history: Floats, day_steps: int, bin_steps: int, days: Floats, daily: Floats
) -> None:
    """Each part of the day, counted from the rollout's start, as the earlier days had it."""
    means, lows, highs, steps = days[0], days[1], days[2], history.shape[1]
    for row in range(len(daily)):
        for part in range(daily.shape[2]):
            seen = 0
            for day in range(len(means)):
                start = steps - (day + 1) * day_steps + part * bin_steps
                end = start + bin_steps if start + bin_steps < steps else steps
                total, count, low, high = 0.0, 0, np.inf, -np.inf
                for index in range(start if start > 0 else 0, end):
                    value = history[row, index]
                    if not math.isnan(value):
                        total, count = total + value, count + 1
                        low, high = value if value < low else low, value if value > high else high
                if count:
                    means[seen], lows[seen], highs[seen] = total / count, low, high
                    seen += 1
            # One day alone would be its own yardstick, and look perfectly regular.
            if seen >= 2:
                daily[row, TYPICAL, part] = _median_of_few(means, seen)
                _median_of_few(lows, seen)
                _median_of_few(highs, seen)
                # One odd day, such as an earlier incident, must not widen the range.
                odd = 1 if seen >= 3 else 0
                daily[row, FLOOR, part] = lows[odd]
                daily[row, CEILING, part] = highs[seen - 1 - odd]


@lean_kernel
def _changes(
    history: Floats, daily: Floats, day_steps: int, bin_steps: int, spare: Floats, table: Floats
) -> None:
    steps = history.shape[1]
    for row in range(len(table)):
        values, typical, out = history[row], daily[row, TYPICAL], table[row]
        if not out[COUNT]:
            continue
        # `spare` holds the largest jumps, in rising order.
        jumps = int(out[COUNT]) // 1000 + 1
        for place in range(jumps):
            spare[place] = 0.0
        level = previous = offset = np.nan
        shifts = daily_shifts = 0.0
        daily_count, phase = 0, -steps % day_steps
        part, inside = phase // bin_steps, phase % bin_steps
        for index in range(steps):
            value, expected = values[index], typical[part]
            phase, inside = phase + 1, inside + 1
            if phase == day_steps:
                phase = part = inside = 0
            elif inside == bin_steps:
                part, inside = part + 1, 0
            if math.isnan(value):
                continue
            if math.isnan(previous):
                level = previous = value
            jump, place = abs(value - previous), 0
            if jump > spare[0]:
                while place + 1 < jumps and spare[place + 1] < jump:
                    spare[place] = spare[place + 1]
                    place += 1
                spare[place] = jump
            previous, shift = value, value - level
            shifts += shift * shift
            level += shift * (1 / LEVEL_POINTS)
            if not math.isnan(expected):
                if daily_count == 0:
                    offset = value - expected
                shift = value - expected - offset
                daily_shifts, daily_count = daily_shifts + shift * shift, daily_count + 1
                offset += shift * (1 / LEVEL_POINTS)
        out[JUMP], out[SHIFT] = spare[0], math.sqrt(shifts / out[COUNT])
        out[DAILY_SHIFT], seen = math.sqrt(daily_shifts / daily_count), 0
        for back in range(1, (steps if steps < LEVEL_POINTS else LEVEL_POINTS) + 1):
            spare[seen] = values[-back] - typical[-back % day_steps // bin_steps]
            seen += not math.isnan(spare[seen])
        out[DAILY_OFFSET] = _median_of_few(spare, seen) if seen else np.nan


@dataclass(frozen=True, eq=False)
class Baseline:
    """`table` is series by columns; `daily` is series by rows by parts of the day."""

    table: Floats
    daily: Floats
    day_steps: int
    bin_steps: int

    @classmethod
    def of(cls, history: Floats, step_seconds: int) -> Self:
        """Rollouts with one history share it."""
        return once_for((__name__, step_seconds, history), partial(cls._of, history, step_seconds))

    @classmethod
    def _of(cls, history: Floats, step_seconds: int) -> Self:
        day_steps = max(DAY // step_seconds, 1)
        bin_steps = max(BIN_SECONDS // step_seconds, 1)
        table = np.full((len(history), COLUMNS), np.nan)
        daily = np.full((len(history), 3, -(-day_steps // bin_steps)), np.nan)
        steps, shares = history.shape[1], np.array(QUANTILES)
        spare, days = np.empty(RECENT_POINTS + steps // 1000), np.empty((3, -(-steps // day_steps)))
        for first in range(0, len(history), at_once := VALUES_AT_ONCE // (steps + 1) + 1):
            sent, out, cycle = (one[first : first + at_once] for one in (history, table, daily))
            values = np.array(sent, order="C")
            values.sort()
            _distribution(values, shares, out)
            np.maximum(sent, out[:, LOWEST, None], out=values)
            np.minimum(values, out[:, HIGHEST, None], out=values)
            _recent(values, spare, out)
            _daily_cycle(values, day_steps, bin_steps, days, cycle)
            _changes(values, cycle, day_steps, bin_steps, spare, out)
        return cls(table, daily, day_steps, bin_steps)
