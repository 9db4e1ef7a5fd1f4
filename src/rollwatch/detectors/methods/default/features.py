"""Nameless features of a step: its metrics' deviations in each view, ranked.

No feature depends on a metric's name, unit or position, so what is learned from them on one
service holds for another with other metrics.
"""

import numpy as np

from rollwatch.detectors.base import Array
from rollwatch.detectors.rolling import trailing, trailing_mean
from rollwatch.detectors.views import LONGEST_POOL, MEMORY, Sight


def features(sight: Sight) -> Array:
    """A row of features per step. Each grows as the step gets stranger."""
    usual, _, views, distances = sight
    named = dict(distances)
    ranks = np.minimum([0, 1, 3, usual.metrics // 3], usual.metrics - 1)
    for view, sigmas in views.items():
        largest = np.sort(np.abs(sigmas), axis=1)[:, -1 - ranks].T.copy()
        for rank, column in zip(("first", "second", "fourth", "many"), largest, strict=True):
            named[f"{view}_{rank}"] = column
    columns = list(named.values())
    columns += [views["day"].max(axis=1).clip(0), (-views["day"].min(axis=1)).clip(0)]
    for name in ("day", "flat", "short", "sustained", "day_joint"):
        columns.append(named[name] / usual.tails[name])
    for name in ("day", "short", "jump", "band_first", "day_first"):
        columns.append(np.sqrt(trailing_mean(np.square(named[name]), 3)))
        columns += [trailing_mean(named[name], 12), trailing(np.minimum, named[name], 4)]
    for name in ("day", "jump", "day_second", "band_second"):
        columns += [trailing(np.maximum, named[name], length) for length in (3, 8, 20)]
    columns.append(named["day"] / (trailing_mean(named["day"], LONGEST_POOL) + 0.3))
    return np.log1p(np.array(columns, np.float32).T[MEMORY:], order="C")
