"""Kayenta's NetflixACAJudge at its default settings, as a rival.

Kayenta finds its bounds with Brent's method, to within 1e-4. Its statistic only changes where the
shift equals a difference between two points, so here they are read exactly from those differences.
"""

from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Floats

Z_AT_98_PERCENT = 2.3263
TOLERANCE = 0.25


class Shift(NamedTuple):
    """The Hodges-Lehmann estimate of each series' shift, and its confidence bounds."""

    lower: Floats
    upper: Floats
    estimate: Floats


def _present(rows: Floats) -> np.ndarray:
    return np.count_nonzero(~np.isnan(rows), axis=1)


def _ties(rows: Floats) -> Floats:
    """The sum of t³ - t over each row's groups of t equal values."""
    sizes = np.count_nonzero(rows[:, :, None] == rows[:, None, :], axis=2)
    return np.maximum(sizes**2 - 1.0, 0).sum(axis=1)


def shift(canary: Floats, baseline: Floats) -> Shift:
    """By the Mann-Whitney test, for each row. Every row needs a value on both sides."""
    m, n = _present(canary), _present(baseline)
    differences = np.sort((canary[:, :, None] - baseline[:, None, :]).reshape(len(m), -1))
    ties = (_ties(canary) + _ties(baseline)) / ((m + n) * (m + n - 1))
    reach = 0.5 + Z_AT_98_PERCENT * np.sqrt(m * n / 12 * (m + n + 1 - ties))

    def leaving_above(excess: Floats | float) -> Floats:
        rank = m * n - 1 - np.floor(m * n / 2 + excess).astype(int)
        return differences[np.arange(len(m)), np.clip(rank, 0, m * n - 1)]

    return Shift(leaving_above(reach), leaving_above(-reach), leaving_above(0.5))


def directions(canary: Floats, baseline: Floats) -> np.ndarray:
    """Each row's label: 1 for High, -1 for Low and 0 for Pass."""
    lower, upper, estimate = shift(canary, baseline)
    new, old = np.nanmean(canary, axis=1), np.nanmean(baseline, axis=1)
    ratio = np.divide(new, old, out=np.full(len(new), np.nan), where=(new != 0) & (old != 0))
    high = (lower > TOLERANCE * np.abs(estimate)) & ~(ratio < 1)
    low = (upper < -TOLERANCE * np.abs(estimate)) & ~(ratio > 1)
    return high.astype(int) - low


def canary_score(canary: Floats, baseline: Floats) -> float:
    """The percentage of series that pass, or 0 when half or more have no data."""
    known = (_present(canary) > 0) & (_present(baseline) > 0)
    if 2 * np.count_nonzero(known) <= len(known):
        return 0.0
    return round(100 * float(np.mean(directions(canary[known], baseline[known]) == 0)), 2)
