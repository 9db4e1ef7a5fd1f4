"""What `default` meant: a fixed rule, and forests on injected faults and on real ones."""

from dataclasses import asdict
from pathlib import Path
from typing import Self

import numpy as np

from rollwatch.core.files import read_json, write_json
from rollwatch.core.records import Floats
from rollwatch.features.layout import Layout
from rollwatch.features.pooling import Pooled
from rollwatch.features.signals import Singles
from rollwatch.models.calibration import Calibration
from rollwatch.models.methods.semiad.earlier.base import EarlierModel
from rollwatch.models.methods.semiad.earlier.members import Members
from rollwatch.models.top_means import TopMeans


def _rows(nameless: TopMeans, layout: Layout, pooled: Pooled) -> Singles:
    return np.concatenate([nameless.matrix(pooled), layout.matrix(pooled)], axis=1)


class Forests(EarlierModel):
    def __init__(
        self, nameless: TopMeans, layout: Layout, members: Members, calibration: Calibration
    ) -> None:
        self._nameless, self._layout = nameless, layout
        self._members, self._calibration = members, calibration

    def score(self, pooled: Pooled) -> Floats:
        return self._calibration(self._members.margins(_rows(self._nameless, self._layout, pooled)))

    def shares(self, pooled: Pooled, step: int) -> Floats:
        pooled, width = pooled.rows([step]), self._nameless.width
        parts = self._members.contributions(_rows(self._nameless, self._layout, pooled))
        by_name = self._layout.shares(pooled, 0, parts[width:])
        return self._nameless.shares(pooled, 0, parts[:width]) + by_name

    def embed(self, pooled: Pooled) -> Floats:
        highest = [column for column in self._nameless.columns if column.endswith("_max")]
        last = self._nameless.matrix(pooled.rows([-1]))[0]
        return last[self._nameless.places(highest)].astype(np.float64)

    def save(self, folder: Path) -> None:
        content = {
            "nameless": list(self._nameless.columns),
            "layout": self._layout.to_json(),
            "members": self._members.save(folder),
            "calibration": asdict(self._calibration),
            "provisional": self.provisional,
        }
        write_json(folder / "model.json", content)

    @classmethod
    def load(cls, folder: Path) -> Self:
        content = read_json(folder / "model.json")
        model = cls(
            TopMeans(content["nameless"]),
            Layout.from_json(content["layout"]),
            Members.load(folder, content["members"]),
            Calibration(**content["calibration"]),
        )
        model.provisional = content["provisional"]
        return model
