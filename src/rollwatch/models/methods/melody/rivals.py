"""The learned rivals of MELODY's paper, on the same features as its hybrids."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.features.layout import Layout
from rollwatch.features.pooling import Pooled
from rollwatch.models.base import Model, TrainingSet
from rollwatch.models.methods.melody.learners import Table, load_layout, save_layout
from rollwatch.models.methods.melody.one_class import Networks
from rollwatch.numerics.forest import Forest
from rollwatch.settings import Settings
from rollwatch.settings.melody import OneClassMethod

RANDOM_FOREST_DEPTH = 2
BOOTSTRAP_SHARE = 0.632


@dataclass(eq=False)
class OneClass(Model):
    """Networks alone."""

    families = ("melody",)
    trains_network = True
    method: ClassVar[OneClassMethod]

    layout: Layout
    networks: Networks

    @classmethod
    def fit(cls, data: TrainingSet, settings: Settings) -> Self:
        table = Table(data, settings)
        return cls(table.layout, table.networks(cls.method))

    def score(self, pooled: Pooled) -> Floats:
        """A half at the radius, and not capped there, so that large distances keep their order."""
        distance = self.networks.distances(self.layout.matrix(pooled)).mean(axis=1)
        return distance / (1 + distance)

    def shares(self, pooled: Pooled, step: int) -> Floats:
        """An approximation: how far each series' features are above their training means."""
        inputs = self.networks.inputs(self.layout.matrix(pooled.rows([step])))[0]
        return self.layout.shares(pooled, step, np.maximum(inputs, 0.0, dtype=float) ** 2)

    def embed(self, pooled: Pooled) -> Floats:
        return self.networks.embed(self.layout.matrix(pooled.rows([-1]))[0])

    def save(self, folder: Path) -> None:
        save_layout(self.layout, folder)
        self.networks.save(folder)

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls(load_layout(folder), Networks.load(folder))


class DeepSvdd(OneClass):
    method = "deep-svdd"


class DeepSad(OneClass):
    method = "deep-sad"


@dataclass(eq=False)
class Trees(Model):
    """Trees alone."""

    families = ("melody",)

    layout: Layout
    trees: Forest

    def score(self, pooled: Pooled) -> Floats:
        return self.trees.predict(self.layout.matrix(pooled))

    def shares(self, pooled: Pooled, step: int) -> Floats:
        row = self.layout.matrix(pooled.rows([step]))
        return self.layout.shares(pooled, step, self.trees.contributions(row)[0])

    def embed(self, pooled: Pooled) -> Floats:
        return np.arcsinh(self.layout.matrix(pooled.rows([-1]))[0], dtype=float)

    def save(self, folder: Path) -> None:
        save_layout(self.layout, folder)
        self.trees.save(folder, "trees")

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls(load_layout(folder), Forest.load(folder, "trees"))


class LightGbm(Trees):
    """The very trees of the hybrids, so the gap to them is what the networks add."""

    @classmethod
    def fit(cls, data: TrainingSet, settings: Settings) -> Self:
        table = Table(data, settings)
        return cls(table.layout, table.boosted_trees())


class RandomForest(Trees):
    """Grown by LightGBM's random forest mode, whose models can be stored without pickle."""

    @classmethod
    def fit(cls, data: TrainingSet, settings: Settings) -> Self:
        table = Table(data, settings)
        trees = table.forest(
            boosting="rf",
            max_depth=RANDOM_FOREST_DEPTH,
            min_data_in_leaf=1,
            bagging_fraction=BOOTSTRAP_SHARE,
            bagging_freq=1,
            feature_fraction_bynode=table.rows.shape[1] ** -0.5,
        )
        return cls(table.layout, trees)
