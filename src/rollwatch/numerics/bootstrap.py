"""Percentile bootstrap intervals."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rollwatch.core.records import Integers


class Interval(NamedTuple):
    value: float
    low: float
    high: float


def resamples(strata: ArrayLike, rounds: int, seed: int) -> Iterator[Integers]:
    """Row numbers drawn with replacement inside each stratum, so that rare classes stay."""
    _, group, sizes = np.unique(strata, return_inverse=True, return_counts=True)
    order = np.argsort(group, kind="stable")
    first, size = (np.cumsum(sizes) - sizes)[group], sizes[group]
    rng = np.random.default_rng(seed)
    for _ in range(rounds):
        yield order[first + (rng.random(len(group)) * size).astype(np.int64)]


def around(value: float, draws: ArrayLike, confidence: float) -> Interval:
    """A value with the central range of its draws. Draws that are NaN are left out."""
    known = np.asarray(draws, dtype=float)
    known = known[~np.isnan(known)]
    if not known.size:
        return Interval(value, np.nan, np.nan)
    low, high = np.quantile(known, [(1 - confidence) / 2, (1 + confidence) / 2])
    return Interval(float(value), float(low), float(high))


def interval(
    statistic: Callable[..., float],
    *arrays: ArrayLike,
    strata: ArrayLike | None = None,
    rounds: int = 1000,
    confidence: float = 0.95,
    seed: int = 0,
) -> Interval:
    """A statistic of the arrays, with its interval.

    The arrays' rows are drawn together, so a difference between two of them is paired.
    """
    columns = [np.asarray(array) for array in arrays]
    drawn = resamples(np.zeros(len(columns[0])) if strata is None else strata, rounds, seed)
    draws = [statistic(*(column[rows] for column in columns)) for rows in drawn]
    return around(statistic(*columns), draws, confidence)
