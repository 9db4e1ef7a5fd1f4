"""MELODY's two hybrids of one-class networks and boosted trees, as published."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from rollwatch.core.files import read_json, write_json
from rollwatch.core.records import Floats
from rollwatch.features.layout import Layout
from rollwatch.features.pooling import Pooled
from rollwatch.models.base import Model, TrainingSet
from rollwatch.models.methods.melody.learners import Replays, Table, load_layout, save_layout
from rollwatch.models.methods.melody.one_class import Networks
from rollwatch.numerics.forest import Forest
from rollwatch.numerics.precision_recall import point_curve
from rollwatch.settings import Settings

FILTER_FILE = "filter.json"
FILTER_QUANTILES = np.linspace(0.05, 0.99, 48)


def _choose_filter(networks: Networks, trees: Forest, validation: Replays) -> float:
    """The lowest filter that gives the best F1 on validation. At 0 it clears nothing."""
    strangeness, chances = networks.score(validation.rows), trees.predict(validation.rows)

    def best_f1(cleared_below: float) -> float:
        scores = validation.highest(np.where(strangeness < cleared_below, 0.0, chances))
        return point_curve(validation.faulty, scores).peak[1].f1

    candidates = np.quantile(validation.highest(strangeness), FILTER_QUANTILES)
    return max([0.0, *candidates.tolist()], key=best_f1)


@dataclass(eq=False)
class Hybrid(Model):
    """The parts, which both hybrids train alike and only combine differently."""

    families = ("melody",)
    trains_network = True
    search_space = {"melody.learning_rate": (3e-4, 1e-3, 3e-3), "melody.tree_depth": (3, 5, 7)}

    layout: Layout
    networks: Networks
    trees: Forest
    cleared_below: float

    @classmethod
    def fit(cls, data: TrainingSet, settings: Settings) -> Self:
        table = Table(data, settings)
        trees, networks = table.boosted_trees(), table.networks(settings.melody.one_class)
        return cls(table.layout, networks, trees, _choose_filter(networks, trees, table.validation))

    def shares(self, pooled: Pooled, step: int) -> Floats:
        """By the trees alone: the networks say that a rollout is unusual, but not where."""
        row = self.layout.matrix(pooled.rows([step]))
        return self.layout.shares(pooled, step, self.trees.contributions(row)[0])

    def embed(self, pooled: Pooled) -> Floats:
        return self.networks.embed(self.layout.matrix(pooled.rows([-1]))[0])

    def save(self, folder: Path) -> None:
        save_layout(self.layout, folder)
        self.networks.save(folder)
        self.trees.save(folder, "trees")
        write_json(folder / FILTER_FILE, {"cleared_below": self.cleared_below})

    @classmethod
    def load(cls, folder: Path) -> Self:
        cleared_below = read_json(folder / FILTER_FILE)["cleared_below"]
        trees = Forest.load(folder, "trees")
        return cls(load_layout(folder), Networks.load(folder), trees, cleared_below)


class MelodyMean(Hybrid):
    """MELODY-M: the mean of all networks and trees."""

    def score(self, pooled: Pooled) -> Floats:
        rows = self.layout.matrix(pooled)
        return (self.networks.score(rows) + self.trees.predict(rows)) / 2


class MelodySequential(Hybrid):
    """MELODY-S: the networks clear what is plainly normal, and the trees score the rest."""

    def score(self, pooled: Pooled) -> Floats:
        rows = self.layout.matrix(pooled)
        cleared = self.networks.score(rows) < self.cleared_below
        return np.where(cleared, 0.0, self.trees.predict(rows))
