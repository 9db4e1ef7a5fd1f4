"""Fits the default model's members on prefixes of rollouts, and calibrates their sum."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.features.signals import Singles
from rollwatch.models.calibration import Calibration
from rollwatch.models.methods.default.members import Members
from rollwatch.models.teaching import Teaching
from rollwatch.numerics.forest import Forest, grow

TREES = 100
INJECTED_SHARE = 0.15
# This share of the forest's rows has its metrics' names hidden, as a new service's would be.
NAMELESS_SHARE = 0.1

MONOTONE: dict[str, Any] = {
    "learning_rate": 0.075,
    "max_depth": 4,
    "num_leaves": 12,
    "min_data_in_leaf": 10,
    "feature_fraction": 0.3,
    "extra_trees": True,
    "max_bin": 63,
    "lambda_l2": 3,
}
FOREST = {"boosting": "rf", "min_data_in_leaf": 2, "bagging_freq": 1, "max_bin": 63}
# Shallow trees with the best splits and deep ones with random splits err in different places.
FORESTS: tuple[dict[str, Any], ...] = (
    {**FOREST, "num_leaves": 48, "feature_fraction_bynode": 0.04, "bagging_fraction": 0.6},
    {
        **FOREST,
        "num_leaves": 160,
        "feature_fraction_bynode": 0.1,
        "bagging_fraction": 0.9,
        "extra_trees": True,
    },
)


@dataclass(frozen=True, eq=False)
class Columns:
    """The rule's weights, the columns of the newest step, and a row of a service unheard of."""

    rule: Floats
    now: Integers
    unnamed: Singles


class Fitter:
    """`matrices` has, for each example, one row for each of its prefixes."""

    def __init__(
        self, teaching: Teaching, matrices: Sequence[Singles], columns: Columns, seed: int
    ) -> None:
        self._teaching, self._matrices, self._columns = teaching, matrices, columns
        self._seed, self._peaks = seed, teaching.peaks(matrices, columns.now)

    def _on_injected(self, use: Flags) -> Forest | None:
        faults, healthy = use & self._teaching.injected, use & self._teaching.healthy
        if not (faults.any() and healthy.any()):
            return None
        chosen, now = np.flatnonzero(faults | healthy), self._columns.now
        rows = np.array([self._matrices[i][self._peaks[i], now] for i in chosen.tolist()])
        weights = np.where(faults, INJECTED_SHARE * healthy.sum() / faults.sum(), 1.0)
        options = {**MONOTONE, "monotone_constraints": [1] * len(now)}
        return grow(
            rows,
            faults[chosen],
            members=1,
            trees=TREES,
            seed=self._seed,
            weights=weights[chosen],
            **options,
        )

    def _prefixes(self, chosen: Integers, rng: np.random.Generator) -> Singles:
        rows = []
        for index in chosen.tolist():
            matrix = self._matrices[index]
            rows.append(
                matrix[self._teaching.prefixes(index, self._peaks[index], len(matrix), rng)]
            )
        stacked, unnamed = np.concatenate(rows), self._columns.unnamed
        hidden = rng.random(len(stacked)) < NAMELESS_SHARE
        stacked[hidden, stacked.shape[1] - len(unnamed) :] = unnamed
        return stacked

    def members(self, use: Flags) -> Members:
        faults = use & self._teaching.faulty & ~self._teaching.injected
        forest, rate = None, 0.5
        if faults.any() and (use & self._teaching.healthy).any():
            chosen = np.flatnonzero(faults | use & self._teaching.healthy)
            weights = np.repeat(self._teaching.weights[chosen], 3)
            targets = np.repeat(faults[chosen], 3)
            rate = float(np.average(targets, weights=weights))
            rows = self._prefixes(chosen, np.random.default_rng(self._seed))
            grown = (
                grow(rows, targets, members=1, trees=TREES, seed=self._seed, weights=weights, **one)
                for one in FORESTS
            )
            forest = Forest([one.texts[0] for one in grown])
        return Members(
            rule=self._columns.rule,
            injected=self._on_injected(use),
            injected_columns=self._columns.now,
            labelled=forest,
            base_rate=rate,
            trust=self._teaching.trust(use),
        )

    def calibration(self, final: Members) -> Calibration:
        """On replayed scores: of training examples out of fold, and of the others as they are."""
        teaching = self._teaching

        def margins_of(fold: int, chosen: list[int]) -> list[float]:
            members = final if fold < 0 else self.members(teaching.train & (teaching.folds != fold))
            return [members.margins(self._matrices[index]).max() for index in chosen]

        return teaching.calibration(margins_of)
