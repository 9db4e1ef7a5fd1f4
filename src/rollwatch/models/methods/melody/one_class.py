"""Trained one-class networks, served by a compiled kernel with no PyTorch."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray
from safetensors.numpy import load_file, save_file

from rollwatch.core.records import Floats
from rollwatch.errors import FormatError
from rollwatch.features.signals import Singles
from rollwatch.numerics.kernels import lean_kernel

FILE = "networks.safetensors"
SLOPE = 0.1
NORM_EPSILON = 1e-5
SMALLEST = 1e-6


def fit_scaling(rows: Singles) -> Floats:
    """Each column's unit, and the mean and spread of its logarithm, as three rows.

    Raw distances span many orders of magnitude, which a network cannot take as they are.
    """
    sizes = np.abs(rows.astype(np.float64))
    units = [np.median(column[column > 0]) if column.any() else 1.0 for column in sizes.T]
    logs = np.sign(rows) * np.log1p(sizes / units)
    spreads = logs.std(axis=0)
    return np.array([units, logs.mean(axis=0), np.where(spreads > SMALLEST, spreads, 1.0)])


@lean_kernel
def _scale(rows: Singles, scaling: Floats, out: Singles) -> None:
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            value = rows[i, j]
            log = math.log1p(abs(value) / scaling[0, j]) if value else 0.0
            out[i, j] = ((-log if value < 0 else log) - scaling[1, j]) / scaling[2, j]


def scaled(rows: Singles, scaling: Floats) -> Singles:
    _scale(rows, scaling, out := np.empty(rows.shape, np.float32))
    return out


@lean_kernel
def _layer(row: Singles, layer: Singles, out: Singles) -> None:
    """Linear, then LayerNorm. The last three rows of `layer` are its bias, gain and offset.

    Unlike a BLAS product, this sums in the same order for one row and for many.
    """
    width, total, squares = len(out), np.float32(0), 0.0
    for k in range(width):
        out[k] = layer[-3, k]
    for j in range(len(row)):
        value, weights = row[j], layer[j]
        for k in range(width):
            out[k] += value * weights[k]
    for k in range(width):
        total += out[k]
    mean = np.float32(np.float64(total) / width)
    for k in range(width):
        squares += (out[k] - mean) * (out[k] - mean)
    spread = math.sqrt(squares / width + NORM_EPSILON)
    for k in range(width):
        out[k] = (out[k] - mean) / spread * layer[-2, k] + layer[-1, k]


@lean_kernel
def _logits(rows: Singles, first: Singles, second: Singles, hidden: Singles, out: Singles) -> None:
    for member in range(len(first)):
        for i in range(len(rows)):
            _layer(rows[i], first[member], hidden)
            for k in range(len(hidden)):
                hidden[k] = max(hidden[k], SLOPE * hidden[k])
            _layer(hidden, second[member], out[i, member])


def _packed(weights: Mapping[str, Singles], layer: str) -> Singles:
    extras = (f"{layer}.bias", f"{layer}_norm.weight", f"{layer}_norm.bias")
    return np.vstack([weights[f"{layer}.weight"].T, *(weights[name] for name in extras)])


class Networks:
    """Networks over the same columns, each with its centre and the radius of its normal rows."""

    def __init__(self, arrays: Mapping[str, NDArray]) -> None:
        self._arrays = {name: np.array(array, order="C") for name, array in arrays.items()}
        self._scaling, self._radii = self._arrays["scaling"], self._arrays["radii"]
        self._first, self._second = self._arrays["first"], self._arrays["second"]
        self._centres, self._hamming = self._arrays["centres"], bool(self._arrays["hamming"][0])
        (members, width), columns = self._centres.shape, self._scaling.shape[1]
        shapes = self._first.shape, self._second.shape
        if shapes != ((members, columns + 3, width), (members, width + 3, width)):
            raise FormatError("the layers of a stored network do not fit together")

    @classmethod
    def of(
        cls,
        members: Sequence[Mapping[str, Singles]],
        scaling: Floats,
        hamming: bool,
        normal: Singles,
        radius_quantile: float,
    ) -> Self:
        """Takes the weights of each `semidoc.Encoder`, and measures its radius on `normal`."""
        arrays: dict[str, NDArray] = {
            "scaling": scaling,
            "first": np.stack([_packed(weights, "first") for weights in members]),
            "second": np.stack([_packed(weights, "second") for weights in members]),
            "centres": np.stack([weights["centre"] for weights in members]),
            "hamming": np.array([hamming]),
            "radii": np.ones(len(members)),
        }
        radii = np.quantile(cls(arrays).distances(normal), radius_quantile, axis=0)
        return cls({**arrays, "radii": np.maximum(radii, SMALLEST)})

    def inputs(self, rows: Singles) -> Singles:
        if rows.shape[1:] != self._scaling.shape[1:]:
            raise ValueError(f"expected {self._scaling.shape[1]} columns, not shape {rows.shape}")
        return scaled(rows, self._scaling)

    def _embeddings(self, rows: Singles) -> Floats:
        """Rows by members by dimensions."""
        out = np.empty((len(rows), *self._centres.shape), np.float32)
        hidden = np.empty(out.shape[2], np.float32)
        _logits(self.inputs(rows), self._first, self._second, hidden, out)
        return np.asarray(1 / (1 + np.exp(-out, dtype=float)))

    def distances(self, rows: Singles) -> Floats:
        """Each row's distance from each member's centre, in radii, as (rows, members)."""
        gaps = np.abs(self._embeddings(rows) - self._centres)
        sizes = gaps.sum(axis=2) if self._hamming else np.sqrt((gaps * gaps).sum(axis=2))
        return np.asarray(sizes / self._radii)

    def score(self, rows: Singles) -> Floats:
        """MELODY's one-class score: the members' mean distance, each capped at its radius."""
        return np.minimum(self.distances(rows), 1.0).sum(axis=1) / len(self._radii)

    def embed(self, row: Singles) -> Floats:
        return np.asarray(self._embeddings(row[None])[0, 0])

    def save(self, folder: Path) -> None:
        save_file(self._arrays, folder / FILE)

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls(load_file(folder / FILE))
