"""Quantiles and means that skip gaps."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# Turns a normal distribution's median distance from its centre into its standard deviation.
MAD_TO_SIGMA = 1.4826


def _of_sorted(ordered: Array, share: float, at_least: int = 1) -> Array:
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


def quantile(values: Array, share: float, axis: int = 0, at_least: int = 1) -> Array:
    """A quantile of the values that are there, or NaN with fewer than `at_least` of them.

    It equals `numpy.nanquantile`, which takes a Python loop for each slice.
    """
    return _of_sorted(np.sort(np.moveaxis(values, axis, -1), axis=-1), share, at_least)


def mean(values: Array, axis: int = 0) -> Array:
    """The mean of the values that are there, or NaN with none."""
    missing = np.isnan(values)
    if missing.any() or values.shape[axis] == 0:
        count = (~missing).sum(axis=axis).astype(values.dtype)
        total = np.where(missing, 0, values).sum(axis=axis)
        return np.asarray(total / np.where(count > 0, count, np.nan))
    return np.asarray(values.sum(axis=axis) / values.dtype.type(values.shape[axis]))


def quantiles(rows: Array, shares: tuple[float, ...]) -> Array:
    """Each row's quantiles, as (shares, rows)."""
    ordered = np.sort(rows)
    return np.array([_of_sorted(ordered, share) for share in shares])
