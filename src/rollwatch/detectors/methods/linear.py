"""The simple rivals: Mahalanobis distance, shared or for each service, and PCA."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from rollwatch.detectors.arrays import load_arrays, save_arrays
from rollwatch.detectors.base import Array, Detector, Fleet, Steps
from rollwatch.detectors.gaussian import Gaussian
from rollwatch.settings.root import Settings

SAMPLE_ROWS = 100_000
RIDGE = 0.01
VARIANCE_KEPT = 0.95


@dataclass(eq=False)
class Mahalanobis(Detector):
    """The squared distance from one Gaussian, fitted to the whole fleet."""

    gaussian: Gaussian

    @classmethod
    def fit(cls, fleet: Fleet, settings: Settings) -> Self:
        return cls(Gaussian.of(fleet.normal_rows(SAMPLE_ROWS, settings.seed), RIDGE))

    def score(self, steps: Steps, adapted: Any) -> Array:
        return self.gaussian.distances(steps.filled)

    def contributions(self, steps: Steps, adapted: Any) -> Array:
        return self.gaussian.parts(steps.filled)

    def save(self, folder: Path) -> None:
        save_arrays(folder, asdict(self.gaussian))

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls(Gaussian(**load_arrays(folder)))


class ServiceMahalanobis(Detector):
    """The squared distance, per metric, from a Gaussian fitted to the service's own past."""

    binds_metrics = False
    fits_on_validation = True

    @classmethod
    def fit(cls, fleet: Fleet, settings: Settings) -> Self:
        return cls()

    def adapt(self, past: Steps) -> Gaussian:
        return Gaussian.of(past.filled[past.observed], RIDGE, centred=not past.observed.any())

    def score(self, steps: Steps, adapted: Gaussian) -> Array:
        return np.asarray(adapted.distances(steps.filled) / steps.values.shape[1])

    def contributions(self, steps: Steps, adapted: Gaussian) -> Array:
        return adapted.parts(steps.filled)

    def save(self, folder: Path) -> None:
        """Nothing is learned from the fleet, so there is nothing to keep."""

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls()


@dataclass(eq=False)
class Pca(Detector):
    """The mean squared error left by the components that hold 95 % of the variance."""

    centre: Array
    components: Array

    @classmethod
    def fit(cls, fleet: Fleet, settings: Settings) -> Self:
        from sklearn.decomposition import PCA

        rows = fleet.normal_rows(SAMPLE_ROWS, settings.seed).astype(np.float64)
        with np.errstate(invalid="ignore"):
            pca = PCA(VARIANCE_KEPT, svd_solver="covariance_eigh").fit(rows)
        # With every component kept, nothing would ever be left to score.
        return cls(pca.mean_, pca.components_[: fleet.width - 1])

    def score(self, steps: Steps, adapted: Any) -> Array:
        return np.asarray(self.contributions(steps, adapted).mean(axis=1))

    def contributions(self, steps: Steps, adapted: Any) -> Array:
        offsets = steps.filled - self.centre
        return np.asarray(np.square(offsets - offsets @ self.components.T @ self.components))

    def save(self, folder: Path) -> None:
        save_arrays(folder, asdict(self))

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls(**load_arrays(folder))
