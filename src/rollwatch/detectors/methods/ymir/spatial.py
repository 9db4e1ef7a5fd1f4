"""The bank's members for steps that lie apart from the others: isolation forest and LOF.

scikit-learn stores models only as pickles, so each keeps its sample and seed, and refits.
"""

from abc import abstractmethod
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.ensemble import IsolationForest
from sklearn.neighbors import LocalOutlierFactor

from rollwatch.detectors.arrays import load_arrays, save_arrays
from rollwatch.detectors.base import Array, Detector, Fleet, Steps
from rollwatch.settings.root import Settings

SAMPLE_ROWS = 512
TREES, NEIGHBOURS = 50, 20
JITTER = 1e-3


class Refitted(Detector):
    def __init__(self, sample: Array, seed: Array) -> None:
        self._stored = {"sample": sample, "seed": seed}
        self._estimator = self.estimator(int(seed)).fit(sample)

    @abstractmethod
    def estimator(self, seed: int) -> Any: ...

    @classmethod
    def fit(cls, fleet: Fleet, settings: Settings) -> Self:
        rows = fleet.normal_rows(SAMPLE_ROWS, settings.seed)
        # Repeated rows would have an infinite local density.
        noise = np.random.default_rng(settings.seed).normal(0, JITTER, rows.shape)
        return cls(rows + noise, np.array(settings.seed))

    def score(self, steps: Steps, adapted: Any) -> Array:
        return np.asarray(-self._estimator.score_samples(steps.filled.astype(np.float64)))

    def save(self, folder: Path) -> None:
        save_arrays(folder, self._stored)

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls(**load_arrays(folder))


class Isolation(Refitted):
    def estimator(self, seed: int) -> Any:
        return IsolationForest(n_estimators=TREES, random_state=seed)


class LocalOutliers(Refitted):
    def estimator(self, seed: int) -> Any:
        return LocalOutlierFactor(NEIGHBOURS, algorithm="brute", novelty=True)
