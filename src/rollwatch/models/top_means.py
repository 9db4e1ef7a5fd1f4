"""Pooling across series without their names: how large the largest deviations are, and how many."""

from collections.abc import Sequence

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.features.pooling import Pooled
from rollwatch.features.signals import Singles
from rollwatch.numerics.kernels import kernel

# Each column is summed up by the means of its largest one, two, four and so on.
TOPS = (1, 2, 4, 10)


@kernel
def _top_means(values: Singles, columns: Integers) -> Singles:
    out = np.empty((len(values), len(columns) * len(TOPS)), np.float32)
    largest = np.empty(TOPS[-1])
    for step in range(len(values)):
        for index, column in enumerate(columns):
            largest[:] = 0
            for row in range(values.shape[1]):
                value, place = values[step, row, column], len(largest) - 1
                if value > largest[place]:
                    while place and largest[place - 1] < value:
                        largest[place] = largest[place - 1]
                        place -= 1
                    largest[place] = value
            for offset, top in enumerate(TOPS):
                out[step, index * len(TOPS) + offset] = largest[:top].sum() / top
    return out


class TopMeans:
    """The same features for any metrics, in any order and number. A missing series counts as 0."""

    def __init__(self, columns: Sequence[str]) -> None:
        self.columns = tuple(columns)
        self.width = len(self.columns) * len(TOPS)
        self._sources: dict[tuple[str, ...], Integers] = {}

    @property
    def now(self) -> Integers:
        """Where the newest step's own features lie in the matrix."""
        return self.places([column for column in self.columns if column.endswith("_now")])

    def places(self, columns: Sequence[str], tops: Sequence[int] = TOPS) -> Integers:
        """Where some columns' features lie in the matrix."""
        starts = [self.columns.index(column) * len(TOPS) for column in columns]
        return np.array([start + TOPS.index(top) for start in starts for top in tops], np.int64)

    def indices(self, pooled: Pooled) -> Integers:
        if pooled.columns not in self._sources:
            places = [pooled.columns.index(column) for column in self.columns]
            self._sources[pooled.columns] = np.array(places, np.int64)
        return self._sources[pooled.columns]

    def matrix(self, pooled: Pooled) -> Singles:
        return _top_means(np.ascontiguousarray(pooled.values), self.indices(pooled))

    def shares(self, pooled: Pooled, step: int, contributions: Floats) -> Floats:
        """Splits each feature's upward contribution among its series, by their values."""
        values = np.nan_to_num(pooled.values[step][:, self.indices(pooled)])
        ranks = np.argsort(np.argsort(-values, axis=0, kind="stable"), axis=0)
        raised = np.maximum(contributions, 0).reshape(len(self.columns), len(TOPS))
        shares = np.zeros(len(values))
        for offset, top in enumerate(TOPS):
            parts = values * (ranks < top)
            shares += (parts / np.maximum(parts.sum(axis=0), 1e-9)) @ raised[:, offset]
        return shares
