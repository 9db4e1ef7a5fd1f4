"""A rule that needs no training: the mean of the three largest relative deviations."""

from pathlib import Path
from typing import Self

import numpy as np

from rollwatch.data.records import Floats
from rollwatch.features.pooling import Pooled
from rollwatch.models.base import Model, TrainingSet
from rollwatch.settings import Settings

COLUMNS = ("again_max",)
SERIES = 3
HALFWAY = 1.0
THRESHOLD = 0.5


def _deviations(pooled: Pooled) -> Floats:
    columns = [pooled.columns.index(column) for column in COLUMNS]
    return np.nan_to_num(pooled.values[:, :, columns].astype(np.float64)).min(axis=2)


class RelativeRule(Model):
    """Judges until there is a champion. Its scores rank rollouts, but are no probabilities."""

    families = ("relative",)
    provisional = True

    @classmethod
    def fit(cls, data: TrainingSet, settings: Settings) -> Self:
        return cls()

    def score(self, pooled: Pooled) -> Floats:
        mean = np.sort(_deviations(pooled), axis=1)[:, -SERIES:].mean(axis=1)
        return mean / (mean + HALFWAY)

    def shares(self, pooled: Pooled, step: int) -> Floats:
        return _deviations(pooled.rows([step]))[0]

    def embed(self, pooled: Pooled) -> Floats:
        deviations = np.append(_deviations(pooled.rows([-1]))[0], np.zeros(SERIES))
        return np.log1p(np.sort(deviations)[-SERIES:])

    def save(self, folder: Path) -> None:
        """There is nothing to keep."""

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls()
