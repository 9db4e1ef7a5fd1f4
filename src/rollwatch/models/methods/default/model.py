"""The default model: relative features, learned from injected faults and from real ones.

It needs no labels, takes them in as they come, and judges metrics that it never met. It cannot
see a fault that stays inside a series' usual behaviour.
"""

from dataclasses import asdict
from pathlib import Path
from typing import Self

import numpy as np

from rollwatch.core.files import read_json, write_json
from rollwatch.core.records import Floats
from rollwatch.features.layout import Layout
from rollwatch.features.pooling import Pooled, pool, pool_at_end
from rollwatch.features.signals import Singles
from rollwatch.models.base import Model, TrainingSet
from rollwatch.models.calibration import Calibration
from rollwatch.models.methods.default.fitting import Columns, Fitter
from rollwatch.models.methods.default.members import Members
from rollwatch.models.teaching import Teaching
from rollwatch.models.top_means import TopMeans
from rollwatch.settings import Settings

PER_METRIC = ("sigma_max", "rise_max", "fall_max", "fresh_jump_max", "silence_max")
EVIDENCE_WEIGHT = 2.0


def _rows(nameless: TopMeans, layout: Layout, pooled: Pooled) -> Singles:
    return np.concatenate([nameless.matrix(pooled), layout.matrix(pooled)], axis=1)


def _columns(nameless: TopMeans, layout: Layout) -> Columns:
    rule = np.append(nameless.rule(), np.zeros(len(layout.means)))
    rule[nameless.places(["weight_max"], [1])] = EVIDENCE_WEIGHT
    return Columns(rule, nameless.now, layout.means)


class DefaultModel(Model):
    families = ("relative", "evidence")
    learns_from_injected_faults = learns_from_outcomes = True
    calibrated = True

    def __init__(
        self, nameless: TopMeans, layout: Layout, members: Members, calibration: Calibration
    ) -> None:
        self._nameless, self._layout = nameless, layout
        self._members, self._calibration = members, calibration

    @classmethod
    def fit(cls, data: TrainingSet, settings: Settings) -> Self:
        nameless = TopMeans.over(data.train[0].signals.channels)
        real = [one for one in data.train if not one.injected]
        layout = Layout.fit([pool_at_end(one.signals) for one in real], PER_METRIC)
        teaching = Teaching(data)
        matrices = [_rows(nameless, layout, pool(one.signals)) for one in teaching.examples]
        fitter = Fitter(teaching, matrices, _columns(nameless, layout), settings.seed)
        members = fitter.members(teaching.train)
        model = cls(nameless, layout, members, fitter.calibration(members))
        model.provisional = not teaching.has_real_faults
        return model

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
