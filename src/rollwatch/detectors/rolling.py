"""Statistics that skip gaps, and that give the same result however a stream is cut."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rollwatch.detectors.base import Array, Steps
from rollwatch.numerics.quantiles import mean, quantile


def trailing(combine: np.ufunc, values: Array, length: int) -> Array:
    """Each row combined with the `length - 1` rows before it, or as many as there are."""
    result = values.copy()
    for lag in range(1, min(length, len(values))):
        combine(result[lag:], values[:-lag], out=result[lag:])
    return result


def trailing_mean(values: Array, length: int) -> Array:
    return trailing(np.add, values, length) / length


def windows_of(values: Array, length: int) -> Array:
    """Every full window as a view, shaped (windows, metrics, length)."""
    return sliding_window_view(values, length, axis=0)


def recent_level(steps: Steps, block: int, blocks: int, count: int) -> Array:
    """For the last `count` steps, the median of the means of the whole blocks before each.

    Blocks are counted from 1970, so a step reads less than `block * (blocks + 1)` steps back.
    The level is 0 where more than three quarters of the blocks are empty.
    """
    slots = steps.first_slot + np.arange(len(steps) - count, len(steps))
    first, last = slots[0] // block, slots[-1] // block
    rows = steps.between(
        (first - blocks) * block - steps.first_slot, last * block - steps.first_slot
    )
    means = mean(rows.values.reshape(last - first + blocks, block, -1), axis=1)
    levels = quantile(windows_of(means, blocks), 0.5, axis=-1, at_least=-(-blocks // 4))
    return np.asarray(np.nan_to_num(levels)[slots // block - first])
