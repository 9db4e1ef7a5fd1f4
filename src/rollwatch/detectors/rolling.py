"""Statistics that skip gaps, and that give the same result however a stream is cut."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rollwatch.detectors.base import Array, Steps


def quantile(values: Array, share: float, axis: int = 0, at_least: int = 1) -> Array:
    """A quantile of the values that are there, or NaN with fewer than `at_least` of them.

    It equals `numpy.nanquantile`, which takes a Python loop for each slice.
    """
    ordered = np.sort(np.moveaxis(values, axis, -1), axis=-1)
    if ordered.shape[-1] == 0:
        return np.full(ordered.shape[:-1], np.nan, ordered.dtype)
    if np.isnan(ordered[..., -1]).any():
        count = np.count_nonzero(~np.isnan(ordered), axis=-1)
        place = share * np.maximum(count - 1, 0)
        low, high = (
            np.take_along_axis(ordered, rounded(place).astype(np.intp)[..., None], -1)[..., 0]
            for rounded in (np.floor, np.ceil)
        )
    else:
        count = ordered.shape[-1]
        place = share * (count - 1)
        low, high = ordered[..., int(np.floor(place))], ordered[..., int(np.ceil(place))]
    between = low + (high - low) * np.asarray(place % 1, ordered.dtype)
    return np.where(count >= at_least, between, np.nan)


def mean(values: Array, axis: int = 0) -> Array:
    """The mean of the values that are there, or NaN with none."""
    missing = np.isnan(values)
    if missing.any() or values.shape[axis] == 0:
        count = (~missing).sum(axis=axis).astype(values.dtype)
        total = np.where(missing, 0, values).sum(axis=axis)
        return np.asarray(total / np.where(count > 0, count, np.nan))
    return np.asarray(values.sum(axis=axis) / values.dtype.type(values.shape[axis]))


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
