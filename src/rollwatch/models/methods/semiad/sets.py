"""SemiAD's trained networks, served by compiled kernels with no PyTorch."""

import math
from collections.abc import Mapping
from functools import cache

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.errors import FormatError
from rollwatch.features.signals import Singles
from rollwatch.numerics.kernels import lean_kernel

SERIES = 8
"""How many of a rollout's series the networks read: the strangest."""
SLOPE = 0.1
LAYERS = ("first", "second", "joint")


@cache
def _uneven_weights(count: int) -> Floats:
    """They leave no tie for the order of the series to break."""
    return 1 + np.sqrt(np.arange(count) + 2) / 100


@lean_kernel
def _strangest(
    values: Singles, columns: Integers, weights: Floats, sums: Floats, out: Singles
) -> None:
    for step in range(len(values)):
        for row in range(len(sums)):
            total = 0.0
            for index in range(len(columns)):
                value = values[step, row, columns[index]]
                total += value * weights[index] if value > 0 else 0.0
            sums[row] = total
        for place in range(min(SERIES, len(sums))):
            chosen = 0
            for row in range(len(sums)):
                chosen = row if sums[row] > sums[chosen] else chosen
            sums[chosen] = -1
            for index in range(len(columns)):
                value = values[step, chosen, columns[index]]
                out[step, place, index] = value if value > 0 else 0


def strangest(values: Singles, columns: Integers) -> Singles:
    """For each row of pooled values, the columns of its `SERIES` strangest series."""
    out = np.zeros((len(values), SERIES, len(columns)), np.float32)
    weights, sums = _uneven_weights(len(columns)), np.empty(values.shape[1])
    _strangest(np.ascontiguousarray(values), columns, weights, sums, out)
    return out


@lean_kernel
def _linear(inputs: Singles, layer: Singles, out: Singles) -> None:
    """The last row of `layer` is its bias. Unlike BLAS, this sums alike for one row and many."""
    for k in range(len(out)):
        out[k] = layer[-1, k]
    for j in range(len(layer) - 1):
        value = inputs[j]
        for k in range(len(out)):
            out[k] += value * layer[j, k]


@lean_kernel
def _embed(
    sets: Singles, first: Singles, second: Singles, joint: Singles, scratch: Singles, out: Floats
) -> None:
    width = out.shape[2]
    hidden, each, pooled = scratch[:width], scratch[width : 2 * width], scratch[2 * width :]
    for member in range(len(first)):
        for row in range(len(sets)):
            for k in range(width):
                pooled[k], pooled[width + k] = -math.inf, 0
            for place in range(SERIES):
                _linear(sets[row, place], first[member], hidden)
                for k in range(width):
                    hidden[k] = max(hidden[k], SLOPE * hidden[k])
                _linear(hidden, second[member], each)
                for k in range(width):
                    value = max(each[k], SLOPE * each[k])
                    pooled[k] = max(pooled[k], value)
                    pooled[width + k] += value / SERIES
            _linear(pooled, joint[member], each)
            for k in range(width):
                out[row, member, k] = 1 / (1 + math.exp(-np.float64(each[k])))


class Networks:
    """One for each fold. Each has its centre at the origin, so a distance is an embedding's sum."""

    def __init__(self, arrays: Mapping[str, Singles]) -> None:
        self.arrays = {name: np.array(arrays[name], np.float32, order="C") for name in LAYERS}
        members, self._inputs, width = self.arrays["first"].shape
        shapes = self.arrays["second"].shape, self.arrays["joint"].shape
        if shapes != ((members, width + 1, width), (members, 2 * width + 1, width)):
            raise FormatError("the layers of a stored network do not fit together")
        self._members, self._width = members, width

    def embed(self, sets: Singles) -> Floats:
        """Rows by members by dimensions."""
        if sets.shape[1:] != (SERIES, self._inputs - 1):
            raise FormatError("a stored network does not fit the columns that its model names")
        out = np.empty((len(sets), self._members, self._width))
        first, second, joint = self.arrays.values()
        _embed(sets, first, second, joint, np.empty(4 * self._width, np.float32), out)
        return out

    def log_distances(self, sets: Singles) -> Floats:
        """Rows by members."""
        return np.asarray(np.log(np.add.reduce(self.embed(sets), axis=2) + 1e-12))
