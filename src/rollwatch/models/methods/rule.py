"""A rule that needs no training: the mean of the largest repeated deviations."""

from pathlib import Path
from typing import Self

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.features.pooling import Pooled
from rollwatch.models.base import Model, TrainingSet
from rollwatch.settings import Settings

MOST_SERIES = 3
# Among many series one is often odd by chance, so more of them must agree.
SERIES_PER_WITNESS = 12
HALFWAY = 2.0


def _column(pooled: Pooled, name: str) -> Floats:
    return pooled.values[:, :, pooled.columns.index(name)].astype(np.float64)


def _deviations(pooled: Pooled) -> Floats:
    """What was seen twice, capped where the series did as much of late or on other days."""
    again, envelope = (np.expm1(_column(pooled, name)) for name in ("again_max", "envelope_max"))
    return np.nan_to_num(np.minimum(again, 1 + 2 * envelope))


class RelativeRule(Model):
    """Its scores rank rollouts, but are no probabilities."""

    families = ("relative",)

    @classmethod
    def fit(cls, data: TrainingSet, settings: Settings) -> Self:
        return cls()

    def score(self, pooled: Pooled) -> Floats:
        scored = np.isfinite(_column(pooled, "silence_now")).sum(axis=1)
        witnesses = np.clip(-(-scored // SERIES_PER_WITNESS), 1, MOST_SERIES)
        totals = np.cumsum(-np.sort(-_deviations(pooled), axis=1), axis=1)
        mean = totals[np.arange(len(totals)), witnesses - 1] / witnesses
        return mean / (mean + HALFWAY)

    def shares(self, pooled: Pooled, step: int) -> Floats:
        return _deviations(pooled.rows([step]))[0]

    def embed(self, pooled: Pooled) -> Floats:
        deviations = np.append(_deviations(pooled.rows([-1]))[0], np.zeros(MOST_SERIES))
        return np.log1p(np.sort(deviations)[-MOST_SERIES:])

    def save(self, folder: Path) -> None:
        """There is nothing to keep."""

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls()
