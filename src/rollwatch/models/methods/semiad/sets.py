"""SemiAD's trained networks, served by compiled kernels with no PyTorch."""

from collections.abc import Mapping

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.errors import FormatError
from rollwatch.features.signals import Singles
from rollwatch.numerics.kernels import kernel

SERIES = 8
"""How many of a rollout's series the networks read: the strangest."""
SLOPE = 0.1
LAYERS = ("first", "second", "joint")


@kernel
def strangest(values: Singles, columns: Integers) -> Singles:
    """For each row of pooled values, the columns of its `SERIES` strangest series."""
    out = np.zeros((len(values), SERIES, len(columns)), np.float32)
    sums = np.empty(values.shape[1])
    for step in range(len(values)):
        sums[:] = 0
        for row in range(values.shape[1]):
            for index, column in enumerate(columns):
                if values[step, row, column] > 0:
                    # Uneven weights leave no tie for the order of the series to break.
                    sums[row] -= values[step, row, column] * (1 + np.sqrt(index + 2) / 100)
        for place, row in enumerate(np.argsort(sums)[:SERIES]):
            for index, column in enumerate(columns):
                if values[step, row, column] > 0:
                    out[step, place, index] = values[step, row, column]
    return out


@kernel
def _linear(inputs: Singles, layer: Singles, out: Singles) -> None:
    """The last row of `layer` is its bias. Unlike BLAS, this sums alike for one row and many."""
    out[:] = layer[-1]
    for j in range(len(inputs)):
        value, weights = inputs[j], layer[j]
        for k in range(len(out)):
            out[k] += value * weights[k]


@kernel
def _embed(sets: Singles, first: Singles, second: Singles, joint: Singles) -> Floats:
    width = first.shape[1]
    out, pooled = np.empty((len(sets), width)), np.empty(2 * width, np.float32)
    hidden, each = np.empty(width, np.float32), np.empty(width, np.float32)
    for row in range(len(sets)):
        pooled[:width], pooled[width:] = -np.inf, 0
        for series in sets[row]:
            _linear(series, first, hidden)
            for k in range(width):
                hidden[k] = max(hidden[k], SLOPE * hidden[k])
            _linear(hidden, second, each)
            for k in range(width):
                value = max(each[k], SLOPE * each[k])
                pooled[k] = max(pooled[k], value)
                pooled[width + k] += value / SERIES
        _linear(pooled, joint, each)
        for k in range(width):
            out[row, k] = 1 / (1 + np.exp(-np.float64(each[k])))
    return out


class Networks:
    """One for each fold. Each has its centre at the origin, so a distance is an embedding's sum."""

    def __init__(self, arrays: Mapping[str, Singles]) -> None:
        self.arrays = {name: np.array(arrays[name], np.float32, order="C") for name in LAYERS}
        members, self._inputs, width = self.arrays["first"].shape
        shapes = self.arrays["second"].shape, self.arrays["joint"].shape
        if shapes != ((members, width + 1, width), (members, 2 * width + 1, width)):
            raise FormatError("the layers of a stored network do not fit together")

    def embed(self, sets: Singles, member: int) -> Floats:
        if sets.shape[2] + 1 != self._inputs:
            raise FormatError("a stored network does not fit the columns that its model names")
        return _embed(sets, *(self.arrays[name][member] for name in LAYERS))

    def log_distances(self, sets: Singles, member: int) -> Floats:
        return np.log(self.embed(sets, member).sum(axis=1) + 1e-12)
