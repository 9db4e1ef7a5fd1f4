"""SemiAD: SemiDOC networks and LightGBM, which learn a correction to the built-in judge.

Its normal class is what people and the bot passed. Its anomalies are real faults and, while those
are few, injected ones. Each of three members leaves out one fold, on which its network is stopped,
the two halves are weighed and the threshold is set.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
from safetensors.numpy import load_file, save_file

from rollwatch.core.files import read_json, write_json
from rollwatch.core.records import Floats
from rollwatch.features.pooling import Pooled, pool
from rollwatch.features.signals import Singles
from rollwatch.models.base import Correction, TrainingSet
from rollwatch.models.calibration import SUREST
from rollwatch.models.methods.semiad import prior
from rollwatch.models.methods.semiad.blend import (
    Replay,
    blending_weights,
    choose_threshold,
    fit_blend,
)
from rollwatch.models.methods.semiad.columns import Columns, column, only
from rollwatch.models.methods.semiad.correction import fit_correction, linear_margins
from rollwatch.models.methods.semiad.earlier.forests import Forests
from rollwatch.models.methods.semiad.earlier.hybrid import FirstHybrid
from rollwatch.models.methods.semiad.examples import FEWEST_FAULTS, FOLDS, Examples
from rollwatch.models.methods.semiad.sets import Networks, strangest
from rollwatch.numerics.forest import Forest
from rollwatch.settings import Settings

NETWORKS, DETAILS = "networks.safetensors", "model.json"
NOTHING_TO_LEARN = "It is the built-in judge's: there was nothing to learn from."


@dataclass(frozen=True, eq=False)
class Learners:
    columns: Columns
    slopes: Floats
    trees: Forest
    networks: Networks
    normal_distances: Floats
    """Each member's usual log-distance of a normal rollout."""

    def sets(self, shown: Pooled) -> Singles:
        return strangest(shown.values, self.columns.nameless.indices(shown))

    def weigh(self, pooled: Pooled, trust: float) -> tuple[Floats, Floats, Floats]:
        """For each step: the prior, each member's two halves, and the floor."""
        shown = only(pooled, read := self.columns.reads(pooled))
        table, sets = self.columns.matrix(shown), self.sets(shown)
        halves = np.empty((len(table), len(self.slopes), 2))
        np.add(linear_margins(table, self.slopes), self.trees.margins(table), halves[:, :, 0])
        np.subtract(self.networks.log_distances(sets), self.normal_distances, halves[:, :, 1])
        return prior.prior_odds(shown), halves, prior.floor(pooled, read, trust)

    def replay(self, pooled: Pooled, member: int, trust: float) -> Replay:
        odds, halves, floor = self.weigh(pooled, trust)
        return Replay(odds, halves[:, member], floor, prior.firm_odds(pooled))


def _learners(examples: Examples, settings: Settings) -> Learners:
    from rollwatch.models.methods.semiad.network import trained_networks

    real = [last for last, one in zip(examples.last, examples.all, strict=True) if not one.change]
    columns = Columns.fit(real, examples.groups, by_name=examples.has_faults)
    rows = examples.rows(columns, settings.seed)
    networks, normal = trained_networks(rows, settings), rows.sets[~rows.faulty]
    usual = np.median(networks.log_distances(normal), axis=0)
    return Learners(columns, *fit_correction(rows, columns, settings.seed), networks, usual)


@dataclass(eq=False)
class SemiAd(Correction):
    families = ("relative", "evidence", "prior", "unitless melody")
    learns_from_injected_faults = learns_from_outcomes = trains_network = True
    search_space = {
        "model.semiad.learning_rate": (1e-3, 3e-3, 1e-2),
        "model.semiad.steps": (200, 400, 1000, 3000),
        "model.semiad.width": (16, 32, 64),
    }

    learners: Learners | None = None
    blend: tuple[float, ...] = (0, 0, 0)
    """The weights of the two halves, and the intercept."""
    trust: float = 0.0
    line: float = 0.0
    """The threshold, as log-odds."""
    threshold_basis: str = NOTHING_TO_LEARN
    provisional: bool = True

    @classmethod
    def fit(cls, data: TrainingSet, settings: Settings) -> Self:
        examples = Examples(data)
        provisional = bool((examples.real_fault & examples.by_people).sum() < FEWEST_FAULTS)
        if not (examples.healthy.any() and examples.has_lessons):
            return cls(provisional=provisional)
        learners, trust = _learners(examples, settings), examples.trust * examples.has_faults

        weights = blending_weights(examples) * np.where(examples.faulty, 1, examples.relevance)
        weights *= ~examples.elsewhere
        used = np.flatnonzero(weights)
        faulty, folds = examples.faulty[used], examples.folds[used].tolist()
        pooled = (pool(examples.all[index].signals) for index in used)
        replays = [learners.replay(one, at, trust) for one, at in zip(pooled, folds, strict=True)]
        blend = fit_blend(replays, faulty, weights[used], examples.has_faults)
        line, basis = choose_threshold(replays, blend, examples, used, settings)
        return cls(learners, tuple(blend.tolist()), trust, line, basis, provisional)

    @property
    def has_learned(self) -> bool:
        return self.learners is not None

    @property
    def threshold(self) -> float:
        return float(_probability(np.array(self.line)))

    def score(self, pooled: Pooled) -> Floats:
        if not self.learners:
            return _probability(prior.firm_odds(pooled))
        odds, halves, floor = self.learners.weigh(pooled, self.trust)
        # As in MELODY-M, the members are averaged.
        correction, distance = np.add.reduce(halves, axis=1).T / FOLDS
        odds = odds + (correction * self.blend[0] + distance * self.blend[1]) + self.blend[2]
        return _probability(np.maximum(odds, self.line + floor))

    def shares(self, pooled: Pooled, step: int) -> Floats:
        """By the prior, the linear part and the trees, whose contributions are exact."""
        pooled = pooled.rows([step])
        shares = prior.prior_shares(pooled)
        if learners := self.learners:
            row = learners.columns.matrix(shown := learners.columns.shown(pooled))
            parts, slopes = learners.trees.contributions(row)[0], learners.slopes.mean(axis=0)[:-1]
            parts[: len(slopes)] += row[0, : len(slopes)] * slopes
            shares = shares + self.blend[0] * learners.columns.shares(shown, parts)
        return shares

    def embed(self, pooled: Pooled) -> Floats:
        last = pooled.rows([-1])
        if not self.learners:
            names = ("odds_max", "size_max", "sigma_max", "departure_max")
            return np.array([np.nan_to_num(column(last, one)).max() for one in names], float)
        return self.learners.networks.embed(self.learners.sets(last))[0, 0]

    def save(self, folder: Path) -> None:
        content: dict[str, Any] = vars(replace(self, learners=None))
        if learners := self.learners:
            save_file(learners.networks.arrays, folder / NETWORKS)
            learners.trees.save(folder, "trees")
            content["learners"] = {
                "columns": learners.columns.to_json(),
                "slopes": learners.slopes.tolist(),
                "normal_distances": learners.normal_distances.tolist(),
            }
        write_json(folder / DETAILS, content)

    @classmethod
    def load(cls, folder: Path) -> Self:
        content = read_json(folder / DETAILS)
        if "learners" not in content:
            return cast(Self, (Forests if "members" in content else FirstHybrid).load(folder))
        if stored := content["learners"]:
            content["learners"] = Learners(
                Columns.from_json(stored["columns"]),
                np.array(stored["slopes"]),
                Forest.load(folder, "trees"),
                Networks(load_file(folder / NETWORKS)),
                np.array(stored["normal_distances"]),
            )
        return cls(**content | {"blend": tuple(content["blend"])})


class SemiAdWithGeneralist(SemiAd):
    """A candidate for a slate, which keeps it only where validation shows a gain."""

    reads_detector = "generalist"


def _probability(odds: Floats) -> Floats:
    # The surest scores must still differ, and stay below a guard's 1.
    if np.count_nonzero(odds > 0):
        odds = np.where(odds > 0, SUREST * np.tanh(odds / SUREST), odds)
    return np.asarray(1 / (1 + np.exp(-odds)))
