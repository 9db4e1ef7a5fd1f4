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
from rollwatch.features.relative import CHANNELS
from rollwatch.features.signals import EVIDENCE, Singles
from rollwatch.models.base import Model, TrainingSet
from rollwatch.models.calibration import Calibration
from rollwatch.models.methods.default.fitting import FOLDS, Columns, Fitter
from rollwatch.models.methods.default.members import Members
from rollwatch.models.methods.default.top_means import TopMeans
from rollwatch.settings import Settings

AVERAGED = ("sigma", "rise", "fall", "envelope", "recent")
PER_METRIC = ("sigma_max", "rise_max", "fall_max", "fresh_jump_max", "silence_max")
RULE = ("rise_max", "recent_max", "fall_now", "bend_now", "silence_now")
RULE_TOPS, RULE_WEIGHT = (4, 10), 0.43
EVIDENCE_WEIGHT = 2.0
DETECTOR = "detector"


def _rows(nameless: TopMeans, layout: Layout, pooled: Pooled) -> Singles:
    return np.concatenate([nameless.matrix(pooled), layout.matrix(pooled)], axis=1)


def _columns(nameless: TopMeans, layout: Layout) -> Columns:
    rule = np.zeros(nameless.width + len(layout.means))
    rule[nameless.places(RULE, RULE_TOPS)] = RULE_WEIGHT
    rule[nameless.places(["weight_max"], [1])] = EVIDENCE_WEIGHT
    now = nameless.places([column for column in nameless.columns if column.endswith("_now")])
    return Columns(rule, now, layout.means)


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
        extra = (DETECTOR,) if DETECTOR in data.train[0].signals.channels else ()
        columns = [
            f"{channel}_{name}"
            for name in ("max", "now")
            for channel in CHANNELS + EVIDENCE + extra
        ]
        nameless = TopMeans(columns + [f"{channel}_mean" for channel in AVERAGED])
        real = [one for one in data.train if not one.injected]
        layout = Layout.fit([pool_at_end(one.signals) for one in real], PER_METRIC)
        examples = data.train + data.launches + data.validation
        matrices = [_rows(nameless, layout, pool(one.signals)) for one in examples]
        places = np.arange(len(examples))
        train = places < len(data.train) + len(data.launches)
        launches = train & (places >= len(data.train))
        fitter = Fitter(examples, matrices, launches, _columns(nameless, layout), settings.seed)
        members = fitter.members(train)
        # Runs of 20 deployments take turns: neighbours in time often share one incident.
        names = dict.fromkeys(one.deployment_id for one in examples)
        order = {name: place for place, name in enumerate(names)}
        folds = np.array([order[one.deployment_id] for one in examples]) // 20 % FOLDS
        model = cls(nameless, layout, members, fitter.calibration(members, train, folds))
        model.provisional = not fitter.has_real_faults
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
