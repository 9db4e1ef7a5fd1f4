"""What is usual for each series: a small summary of up to a week of its history."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rollwatch.clock import DAY
from rollwatch.data.records import Floats
from rollwatch.features.compiling import kernel

# Columns of `Baseline.table`.
(
    COUNT,
    LOWEST,
    RARE_LOW,
    LOW,
    MEDIAN,
    HIGH,
    RARE_HIGH,
    HIGHEST,
    MEAN,
    DEVIATION,
    LEVEL,
    LAST,
    JUMP,
    SHIFT,
    DAILY_SHIFT,
    DAILY_OFFSET,
    LONGEST_GAP,
    LAST_GAP,
) = range(18)
COLUMNS = 18
QUANTILES = (0.0, 0.001, 0.01, 0.5, 0.99, 0.999, 1.0)
RECENT_STEPS = 30
BIN_SECONDS = 600
# Rows of `Baseline.daily`.
TYPICAL, FLOOR, CEILING = range(3)


@kernel
def _quantile(ordered: Floats, share: float) -> float:
    place = share * (len(ordered) - 1)
    below = int(place)
    above = min(below + 1, len(ordered) - 1)
    return ordered[below] + (place - below) * (ordered[above] - ordered[below])


@kernel
def _small_median(values: Floats) -> float:
    """The median of a few values, which it sorts in place."""
    for index in range(1, len(values)):
        value = values[index]
        while index and values[index - 1] > value:
            values[index] = values[index - 1]
            index -= 1
        values[index] = value
    return _quantile(values, 0.5)


@kernel
def _levels(history: Floats, ordered: Floats, table: Floats) -> None:
    recent = np.empty(RECENT_STEPS)
    for row in range(len(history)):
        values, out = history[row], table[row]
        count = np.searchsorted(ordered[row], np.inf)
        out[COUNT] = count
        if count == 0:
            continue
        for offset, share in enumerate(QUANTILES):
            out[LOWEST + offset] = _quantile(ordered[row, :count], share)
        total = squares = 0.0
        for value in ordered[row, :count]:
            total += value - out[MEDIAN]
            squares += (value - out[MEDIAN]) ** 2
        out[MEAN] = out[MEDIAN] + total / count
        out[DEVIATION] = np.sqrt(max(squares / count - (total / count) ** 2, 0.0))
        seen = gap = longest = 0
        for index in range(len(values) - 1, -1, -1):
            if np.isnan(values[index]):
                gap += 1
                continue
            if seen == 0:
                out[LAST], out[LAST_GAP] = values[index], gap
            recent[seen] = values[index]
            seen, longest, gap = seen + 1, max(longest, gap), 0
            if seen == RECENT_STEPS:
                break
        out[LEVEL], out[LONGEST_GAP] = _small_median(recent[:seen]), longest


@kernel
def _daily(history: Floats, day_steps: int, bin_steps: int, daily: Floats) -> None:
    """Each part of the day, counted from the rollout's start, as the earlier days had it."""
    length, bins = history.shape[1], daily.shape[2]
    days = -(-length // day_steps)
    means, lows, highs = np.empty((3, days))
    for row in range(len(history)):
        for part in range(bins):
            seen = 0
            for day in range(1, days + 1):
                start = length - day * day_steps + part * bin_steps
                total, count, low, high = 0.0, 0, np.inf, -np.inf
                for value in history[row, max(start, 0) : max(start + bin_steps, 0)]:
                    if not np.isnan(value):
                        total, count = total + value, count + 1
                        low, high = min(low, value), max(high, value)
                if count:
                    means[seen], lows[seen], highs[seen] = total / count, low, high
                    seen += 1
            if seen:
                daily[row, TYPICAL, part] = _small_median(means[:seen])
                _small_median(lows[:seen])
                _small_median(highs[:seen])
                # One odd day, such as an earlier incident, must not widen the range.
                odd = 1 if seen >= 3 else 0
                daily[row, FLOOR, part], daily[row, CEILING, part] = (
                    lows[odd],
                    highs[seen - 1 - odd],
                )


@kernel
def _changes(
    history: Floats, daily: Floats, day_steps: int, bin_steps: int, table: Floats
) -> Floats:
    """How far each point lay from the one before, and from the level some steps before."""
    length = history.shape[1]
    out = np.full((3, len(history), length), np.nan)
    for row in range(len(history)):
        values = history[row]
        level = offset = previous = np.nan
        phase = (-length) % day_steps
        for index in range(length):
            value = values[index]
            typical = daily[row, TYPICAL, phase // bin_steps]
            phase = phase + 1 if phase + 1 < day_steps else 0
            if np.isnan(value):
                continue
            out[0, row, index] = abs(value - previous)
            out[1, row, index] = abs(value - level)
            out[2, row, index] = abs(value - typical - offset)
            previous = value
            level = value if np.isnan(level) else level + (value - level) / RECENT_STEPS
            residual = value - typical
            offset = residual if np.isnan(offset) else offset + (residual - offset) / RECENT_STEPS
        recent = np.empty(RECENT_STEPS)
        seen = 0
        for index in range(max(length - RECENT_STEPS, 0), length):
            residual = (
                values[index] - daily[row, TYPICAL, (index - length) % day_steps // bin_steps]
            )
            if not np.isnan(residual):
                recent[seen] = residual
                seen += 1
        table[row, DAILY_OFFSET] = _small_median(recent[:seen]) if seen else 0.0
    return out


@kernel
def _usual_changes(ordered: Floats, table: Floats) -> None:
    for view in range(3):
        for row in range(len(table)):
            count = np.searchsorted(ordered[view, row], np.inf)
            table[row, JUMP + view] = _quantile(ordered[view, row, :count], 0.99) if count else 0.0


@dataclass(frozen=True, eq=False)
class Baseline:
    """Quantiles, the level just before the rollout, usual changes, and the daily cycle."""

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
        _levels(history, np.sort(history, axis=1), table)
        _daily(history, day_steps, bin_steps, daily)
        changes = _changes(history, daily, day_steps, bin_steps, table)
        changes.sort(axis=2)
        _usual_changes(changes, table)
        return cls(table, daily, day_steps, bin_steps)
