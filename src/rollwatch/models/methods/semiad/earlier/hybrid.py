"""What `semiad` meant: SemiDOC networks and LightGBM that scored apart from the prior."""

from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
from safetensors.numpy import load_file, save_file

from rollwatch.core.files import read_json, write_json
from rollwatch.core.records import Floats
from rollwatch.features.pooling import Pooled
from rollwatch.features.signals import Singles
from rollwatch.models.calibration import Calibration
from rollwatch.models.methods.semiad.earlier.base import EarlierModel
from rollwatch.models.methods.semiad.sets import Networks, strangest
from rollwatch.models.top_means import TopMeans
from rollwatch.numerics.forest import Forest

NETWORKS, DETAILS = "networks.safetensors", "model.json"
NETWORK_WEIGHT = 0.5
RULE = ("rise_max", "recent_max", "fall_now", "bend_now", "silence_now")
RULE_TOPS, RULE_WEIGHT = (4, 10), 0.43


def _sets(nameless: TopMeans, pooled: Pooled) -> Singles:
    return strangest(pooled.values, nameless.indices(pooled))


@dataclass(eq=False)
class FirstHybrid(EarlierModel):
    nameless: TopMeans
    networks: Networks
    trees: Forest
    calibration: Calibration
    provisional: bool

    @cached_property
    def _rule(self) -> Floats:
        weights = np.zeros(self.nameless.width)
        weights[self.nameless.places(RULE, RULE_TOPS)] = RULE_WEIGHT
        return weights

    def score(self, pooled: Pooled) -> Floats:
        """As in MELODY-M, the members are averaged. The fixed rule steadies them on few faults."""
        sets, rows = _sets(self.nameless, pooled), self.nameless.matrix(pooled)
        members = NETWORK_WEIGHT * self.networks.log_distances(sets) + self.trees.margins(rows)
        return self.calibration((members.mean(axis=1) + (rows * self._rule).sum(axis=1)) / 2)

    def shares(self, pooled: Pooled, step: int) -> Floats:
        """By the trees and the rule, whose contributions are exact."""
        pooled = pooled.rows([step])
        row = self.nameless.matrix(pooled)
        parts = self.trees.contributions(row)[0] + row[0] * self._rule
        return self.nameless.shares(pooled, 0, parts)

    def embed(self, pooled: Pooled) -> Floats:
        return self.networks.embed(_sets(self.nameless, pooled.rows([-1])))[0, 0]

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
