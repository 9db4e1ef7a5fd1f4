"""VUS-PR: average precision that forgives near misses, averaged over how near they must be."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.numerics.kernels import lean_kernel
from rollwatch.numerics.precision_recall import checked_scores
from rollwatch.numerics.ranges import checked_ranges, flags_of

THRESHOLDS = 250


@lean_kernel
def _margin_credit(
    real: Integers, inside: Flags, level: Integers, width: int, label: Floats, credit: Floats
) -> None:
    """The soft labels beside real ranges, summed by the threshold that first flags them."""
    for distance in range(1, width // 2 + 1):
        worth = math.sqrt(1 - distance / width)
        for r in range(len(real)):
            for point in (real[r, 0] - distance, real[r, 1] - 1 + distance):
                if 0 <= point < len(level) and not inside[point]:
                    added = min(worth, 1 - label[point])
                    label[point] += added
                    credit[level[point]] += added


def _zones_found(real: Integers, level: Integers, reach: int) -> Floats:
    """The share of zones, which are widened and merged ranges, that each threshold first flags."""
    starts, ends = np.maximum(real[:, 0] - reach, 0), real[:, 1] + reach
    apart = ends[:-1] <= real[1:, 0] - reach
    edges = np.column_stack([starts[np.append(True, apart)], ends[np.append(apart, True)]]).ravel()
    first = np.minimum.reduceat(level, edges[edges < len(level)])[::2]
    return np.bincount(first, minlength=THRESHOLDS) / len(first)


def vus_pr(real: ArrayLike, scores: ArrayLike, buffer: int = 100) -> float:
    """The mean area over buffers from 0 to `buffer` points, or NaN with no real range."""
    values = checked_scores(scores)
    wanted = checked_ranges(real, len(values))
    if buffer < 0:
        raise ValueError("the buffer cannot be negative")
    if not len(wanted):
        return float("nan")
    ranks = np.linspace(0, len(values) - 1, THRESHOLDS).astype(int)
    level = np.searchsorted(np.sort(-values)[ranks], -values)
    inside = flags_of(wanted, len(values))
    flagged = np.cumsum(np.bincount(level, minlength=THRESHOLDS))
    hits = np.cumsum(np.bincount(level[inside], minlength=THRESHOLDS))
    areas = []
    for width in range(buffer + 1):
        credit = np.zeros(THRESHOLDS)
        _margin_credit(wanted, inside, level, width, np.zeros(len(level)), credit)
        credit = np.cumsum(credit)
        zones = np.cumsum(_zones_found(wanted, level, width // 2))
        recall = np.minimum(1, (hits + credit) / (hits[-1] + credit / 2)) * zones
        areas.append((hits + credit) / flagged @ np.diff(recall, prepend=0.0))
    return float(np.mean(areas))
