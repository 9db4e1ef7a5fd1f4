"""SemiAD: SemiDOC networks and LightGBM, on features that know no metric's name.

Its normal class is what people and the bot passed, and harmless launches. Its anomalies are real
faults and, while those are few, injected ones. Each of three members leaves out one fold, on which
its network is stopped and its score calibrated.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from safetensors.numpy import load_file, save_file

from rollwatch.core.files import read_json, write_json
from rollwatch.core.records import Floats
from rollwatch.errors import TooLittleDataError
from rollwatch.features.pooling import Pooled, pool
from rollwatch.features.signals import Singles
from rollwatch.models.base import Model, TrainingSet
from rollwatch.models.calibration import Calibration
from rollwatch.models.methods.semiad.sets import Networks, strangest
from rollwatch.models.teaching import FOLDS, Teaching
from rollwatch.models.top_means import TopMeans
from rollwatch.numerics.forest import Forest, grow
from rollwatch.settings import Settings

if TYPE_CHECKING:
    from rollwatch.models.methods.semiad.network import Rows

NETWORKS, DETAILS = "networks.safetensors", "model.json"
FAULTY_SHARE = 0.1
NETWORK_WEIGHT = 0.5
TREES: dict[str, Any] = {
    "members": 1,
    "trees": 100,
    "learning_rate": 0.075,
    "max_depth": 4,
    "num_leaves": 12,
    "min_data_in_leaf": 10,
    "feature_fraction": 0.2,
    "extra_trees": True,
    "max_bin": 63,
    "lambda_l2": 3,
}


def _sets(nameless: TopMeans, pooled: Pooled) -> Singles:
    return strangest(np.ascontiguousarray(pooled.values), nameless.indices(pooled))


def _weights(teaching: Teaching) -> Floats:
    """Faults weigh a fixed share. Real ones take it over from injected ones as they come in."""
    weights = teaching.weights * (teaching.train & teaching.healthy)
    total, trust = FAULTY_SHARE * weights.sum(), teaching.trust(teaching.train)
    real, injected = teaching.faulty & ~teaching.injected, teaching.injected
    for own, share in ((real, trust), (injected, 1 - trust)):
        chosen = own & teaching.train
        weights[chosen] = share * total * teaching.weights[chosen] / teaching.weights[chosen].sum()
    if not (weights[teaching.faulty].any() and weights[teaching.healthy].any()):
        raise TooLittleDataError(
            "model semiad needs a normal deployment in the train split, and a faulty one or one "
            "that a fault can be injected into"
        )
    return weights


def _trees(table: Singles, rows: "Rows", member: int, seed: int) -> str:
    """Monotone, so that a larger deviation never lowers a score."""
    own = rows.folds != member
    own |= len(set(rows.faulty[own])) < 2
    options: dict[str, Any] = TREES | {
        "monotone_constraints": [1] * table.shape[1],
        "weights": rows.weights[own],
    }
    return grow(table[own], rows.faulty[own], seed=seed + member, **options).texts[0]


@dataclass(eq=False)
class SemiAd(Model):
    families = ("relative", "evidence")
    learns_from_injected_faults = learns_from_outcomes = True
    calibrated = trains_network = True
    search_space = {
        "model.semiad.learning_rate": (1e-3, 3e-3, 1e-2),
        "model.semiad.steps": (200, 400, 1000, 3000),
        "model.semiad.width": (16, 32, 64),
    }

    nameless: TopMeans
    networks: Networks
    trees: Forest
    calibration: Calibration
    provisional: bool

    @classmethod
    def fit(cls, data: TrainingSet, settings: Settings) -> Self:
        from rollwatch.models.methods.semiad.network import Rows, trained_networks

        nameless, teaching = TopMeans.over(data.train[0].signals.channels), Teaching(data)
        weights, rng = _weights(teaching), np.random.default_rng(settings.seed)
        matrices = [nameless.matrix(pool(one.signals)) for one in teaching.examples]
        peaks, used, sets, flat = teaching.peaks(matrices, nameless.now), weights > 0, [], []
        for index in np.flatnonzero(used).tolist():
            places = teaching.prefixes(index, peaks[index], len(matrices[index]), rng)
            sets.append(_sets(nameless, pool(teaching.examples[index].signals).rows(places)))
            flat.append(matrices[index][places])
        known = (np.repeat(one[used], 3) for one in (teaching.faulty, weights, teaching.folds))
        rows, table = Rows(np.concatenate(sets), *known), np.concatenate(flat)
        texts = [_trees(table, rows, member, settings.seed) for member in range(FOLDS)]
        networks, provisional = trained_networks(rows, settings), not teaching.has_real_faults
        model = cls(nameless, networks, Forest(texts), Calibration(), provisional)

        def margins_of(fold: int, chosen: list[int]) -> list[float]:
            members = range(FOLDS) if fold < 0 else [fold]
            pooled = (pool(teaching.examples[index].signals) for index in chosen)
            return [model._margins(one, members).max() for one in pooled]

        return replace(model, calibration=teaching.calibration(margins_of))

    @cached_property
    def _rule(self) -> Floats:
        return self.nameless.rule()

    def _margins(self, pooled: Pooled, members: Sequence[int]) -> Floats:
        """As in MELODY-M, the members are averaged. The fixed rule steadies them on few faults."""
        sets, rows = _sets(self.nameless, pooled), self.nameless.matrix(pooled)
        trees, total = self.trees.margins(rows), np.zeros(len(sets))
        for member in members:
            total += NETWORK_WEIGHT * self.networks.log_distances(sets, member) + trees[:, member]
        return (total / len(members) + (rows * self._rule).sum(axis=1)) / 2

    def score(self, pooled: Pooled) -> Floats:
        return self.calibration(self._margins(pooled, range(FOLDS)))

    def shares(self, pooled: Pooled, step: int) -> Floats:
        """By the trees and the rule, whose contributions are exact."""
        pooled = pooled.rows([step])
        row = self.nameless.matrix(pooled)
        parts = self.trees.contributions(row)[0] + row[0] * self._rule
        return self.nameless.shares(pooled, 0, parts)

    def embed(self, pooled: Pooled) -> Floats:
        return self.networks.embed(_sets(self.nameless, pooled.rows([-1])), 0)[0]

    def save(self, folder: Path) -> None:
        save_file(self.networks.arrays, folder / NETWORKS)
        self.trees.save(folder, "trees")
        content = {"nameless": self.nameless.columns, "calibration": asdict(self.calibration)}
        write_json(folder / DETAILS, content | {"provisional": self.provisional})

    @classmethod
    def load(cls, folder: Path) -> Self:
        content = read_json(folder / DETAILS)
        return cls(
            TopMeans(content["nameless"]),
            Networks(load_file(folder / NETWORKS)),
            Forest.load(folder, "trees"),
            Calibration(**content["calibration"]),
            content["provisional"],
        )
