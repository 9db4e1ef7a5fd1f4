"""Pooling across series without their names: how large the largest deviations are, and how many."""

from collections.abc import Sequence

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.features.pooling import Pooled, places_of
from rollwatch.features.signals import Singles
from rollwatch.numerics.kernels import lean_kernel

# Each column is summed up by the means of its largest one, two, four and so on.
TOPS = (1, 2, 4, 10)


@lean_kernel
def _top_means(values: Singles, columns: Integers, largest: Singles, out: Singles) -> None:
    """Each series sinks through the ranks of all columns at once, which takes no branches.

    The last row of `largest` holds what is sinking.
    """
    sinking = largest[-1]
    for step in range(len(values)):
        for rank in range(TOPS[-1]):
            for index in range(len(columns)):
                largest[rank, index] = 0
        for row in range(values.shape[1]):
            for index in range(len(columns)):
                sinking[index] = values[step, row, columns[index]]
            for rank in range(TOPS[-1]):
                for index in range(len(columns)):
                    held, value = largest[rank, index], sinking[index]
                    largest[rank, index] = value if value > held else held
                    sinking[index] = held if value > held else value
        for index in range(len(columns)):
            total, offset = 0.0, 0
            for rank in range(TOPS[-1]):
                total += largest[rank, index]
                if rank + 1 == TOPS[offset]:
                    out[step, index * len(TOPS) + offset] = total / (rank + 1)
                    offset += 1


class TopMeans:
    """The same features for any metrics, in any order and number. A missing series counts as 0."""

    def __init__(self, columns: Sequence[str]) -> None:
        self.columns = tuple(columns)
        self.width = len(self.columns) * len(TOPS)

    @property
    def now(self) -> Integers:
        """Where the newest step's own features lie in the matrix."""
        return self.places([column for column in self.columns if column.endswith("_now")])

    def places(self, columns: Sequence[str], tops: Sequence[int] = TOPS) -> Integers:
        """Where some columns' features lie in the matrix."""
        starts = [self.columns.index(column) * len(TOPS) for column in columns]
        return np.array([start + TOPS.index(top) for start in starts for top in tops], np.int64)

    def indices(self, pooled: Pooled) -> Integers:
        return places_of(self.columns, pooled.columns)

    def matrix(self, pooled: Pooled) -> Singles:
        out = np.empty((len(pooled.values), self.width), np.float32)
        largest = np.empty((TOPS[-1] + 1, len(self.columns)), np.float32)
        _top_means(np.ascontiguousarray(pooled.values), self.indices(pooled), largest, out)
        return out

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
