"""Medians of long rows, which need no whole sort."""

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.numerics.quantiles import quantile

SORTED_UP_TO = 100


def median(values: Floats) -> Floats:
    """Along the last axis, of the values that are there. It equals `quantile` at a half."""
    if (count := values.shape[-1]) <= SORTED_UP_TO or (gappy := np.isnan(values).any(-1)).all():
        return quantile(values, 0.5, -1)
    parted = np.partition(values, count // 2)
    high = parted[..., count // 2]
    low = high if count % 2 else parted[..., : count // 2].max(axis=-1)
    found: Floats = low + (high - low) * 0.5
    if gappy.any():
        found[gappy] = quantile(values[gappy], 0.5, -1)
    return found
