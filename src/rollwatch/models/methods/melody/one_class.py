"""Trained one-class networks, served by a compiled kernel with no PyTorch."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray
from safetensors.numpy import load_file, save_file

from rollwatch.core.records import Floats
from rollwatch.errors import FormatError
from rollwatch.features.signals import Singles
from rollwatch.numerics.kernels import kernel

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


@kernel
def scaled(rows: Singles, scaling: Floats) -> Singles:
    out = np.empty(rows.shape, np.float32)
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            value = rows[i, j]
            log = np.copysign(np.log1p(abs(value) / scaling[0, j]), value) if value else 0.0
            out[i, j] = (log - scaling[1, j]) / scaling[2, j]
    return out


@kernel
def _layer(row: Singles, layer: Singles) -> Singles:
    """Linear, then LayerNorm. The last three rows of `layer` are its bias, gain and offset.

    Unlike a BLAS product, this sums in the same order for one row and for many.
    """
    out = layer[-3].copy()
    for j in range(len(row)):
        value, weights = row[j], layer[j]
        for k in range(len(out)):
            out[k] += value * weights[k]
    mean, spread = out.mean(), np.sqrt(out.var() + NORM_EPSILON)
    for k in range(len(out)):
        out[k] = (out[k] - mean) / spread * layer[-2, k] + layer[-1, k]
    return out


@kernel
def _embed(row: Singles, first: Singles, second: Singles) -> Floats:
    hidden = _layer(row, first)
    for k in range(len(hidden)):
        hidden[k] = max(hidden[k], SLOPE * hidden[k])
    return 1 / (1 + np.exp(-_layer(hidden, second).astype(np.float64)))


@kernel
def _distances(
    rows: Singles, first: Singles, second: Singles, centres: Singles, hamming: bool
) -> Floats:
    out = np.empty((len(rows), len(centres)))
    for member in range(len(centres)):
        for i in range(len(rows)):
            gaps = np.abs(_embed(rows[i], first[member], second[member]) - centres[member])
            out[i, member] = gaps.sum() if hamming else np.sqrt((gaps * gaps).sum())
    return out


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

    def distances(self, rows: Singles) -> Floats:
        """Each row's distance from each member's centre, in radii, as (rows, members)."""
        layers = self._first, self._second, self._centres
        return _distances(self.inputs(rows), *layers, self._hamming) / self._radii

    def score(self, rows: Singles) -> Floats:
        """MELODY's one-class score: the members' mean distance, each capped at its radius."""
        return np.minimum(self.distances(rows), 1.0).sum(axis=1) / len(self._radii)

    def embed(self, row: Singles) -> Floats:
        return _embed(self.inputs(row[None])[0], self._first[0], self._second[0])

    def save(self, folder: Path) -> None:
        save_file(self._arrays, folder / FILE)

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls(load_file(folder / FILE))
