"""A Gaussian whose covariance is shrunk, so that it can always be inverted."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rollwatch.detectors.base import Array


@dataclass(frozen=True, eq=False)
class Gaussian:
    centre: Array
    whitening: Array
    """The inverse square root of the covariance. It is symmetric, so columns stay metrics."""

    @classmethod
    def of(cls, rows: Array, ridge: float, centred: bool = False) -> Self:
        """Fits rows, and adds `ridge` to each variance. `centred` rows have their mean at 0."""
        centre = np.zeros(rows.shape[1]) if centred else rows.mean(axis=0, dtype=np.float64)
        offsets = rows - centre
        variances, axes = np.linalg.eigh(offsets.T @ offsets / max(len(rows), 1))
        return cls(centre, (axes / np.sqrt(np.maximum(variances, 0) + ridge)) @ axes.T)

    def parts(self, rows: Array) -> Array:
        """Each column's part in each row's squared Mahalanobis distance."""
        return np.asarray(np.square((rows - self.centre) @ self.whitening))

    def distances(self, rows: Array) -> Array:
        """The squared Mahalanobis distance of each row."""
        whitened = (rows - self.centre) @ self.whitening
        return np.asarray(np.einsum("ij,ij->i", whitened, whitened))
