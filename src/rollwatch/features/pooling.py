"""Pooling over time: the maximum and mean of every channel in the newest steps."""

import math
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from rollwatch.core.records import Floats, Integers, Metadata, SeriesKey
from rollwatch.features.signals import Signals, Singles
from rollwatch.numerics.kernels import lean_kernel

POOLS = ("max", "mean", "now")


@dataclass(frozen=True, eq=False)
class Pooled:
    """`values` is judged steps by series by columns. NaN: nothing is known of that series yet."""

    series: tuple[SeriesKey, ...]
    columns: tuple[str, ...]
    values: Singles
    metadata: Metadata = field(default_factory=dict)

    def rows(self, which: slice | list[int]) -> "Pooled":
        return Pooled(self.series, self.columns, self.values[which], self.metadata)


@cache
def columns_of(channels: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"{channel}_{name}" for name in POOLS for channel in channels)


@cache
def places_of(wanted: tuple[str, ...], columns: tuple[str, ...]) -> Integers:
    return np.array([columns.index(name) for name in wanted], np.int64)


@lean_kernel
def _pool(values: Singles, window: int, singles: Singles, total: Floats, out: Singles) -> None:
    """`values` has a row for each step, and `out` is for the last of them."""
    highest, count, since = singles[0], singles[1], len(values) - len(out)
    channels, added = out.shape[2] // len(POOLS), 0
    for step in range(since, len(values)):
        if step == since or step >= window:
            added = max(step + 1 - window, 0)
            for index in range(len(total)):
                highest[index], total[index], count[index] = -math.inf, 0.0, 0.0
        for earlier in range(added, step + 1):
            for index in range(len(total)):
                value = values[earlier, index]
                known = not math.isnan(value)
                highest[index] = value if value > highest[index] else highest[index]
                total[index] += value if known else 0.0
                count[index] += np.float32(known)
        added = step + 1
        for row in range(out.shape[1]):
            pooled = out[step - since, row]
            for channel in range(channels):
                index = row * channels + channel
                pooled[channel] = highest[index] if count[index] else math.nan
                pooled[channels + channel] = total[index] / count[index]
                pooled[2 * channels + channel] = values[step, index]


def pool(signals: Signals, since: int = 0, end: int | None = None) -> Pooled:
    """One row for each judged step from `since` to `end`. The `now` columns are the step's own."""
    values, window = signals.values[:end], signals.window
    steps, series, channels = values.shape
    since, width = min(max(since, 0), steps), series * channels
    read = values[max(since + 1 - window, 0) :]
    if not (read.flags.carray and read.dtype == np.float32):
        read = np.array(read, np.float32, order="C")
    out = np.empty((steps - since, series, len(POOLS) * channels), np.float32)
    scratch = np.empty((2, width), np.float32), np.empty(width)
    _pool(read.reshape(len(read), width), window, *scratch, out)
    return Pooled(signals.series, columns_of(signals.channels), out, signals.metadata)


def pool_at_end(signals: Signals) -> Pooled:
    """Only the last row: what MELODY as published trains on."""
    return pool(signals, len(signals.values) - 1)
