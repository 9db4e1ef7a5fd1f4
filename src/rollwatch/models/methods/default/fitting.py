"""Fits the default model's members on prefixes of rollouts, and calibrates their sum."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers, is_window
from rollwatch.features.signals import Singles
from rollwatch.models.base import Example
from rollwatch.models.calibration import Calibration
from rollwatch.models.methods.default.members import Members
from rollwatch.numerics.forest import Forest, grow

TREES = 100
FOLDS = 3
# A window, or a deployment that the bot would not pass.
UNLABELLED_WEIGHT = 0.3
# The forest gets half of its full say from this many real faults.
HALF_TRUST_FAULTS = 12
FEWEST_FAULTS_TO_CALIBRATE = 5
FEWEST_HEALTHY = 100
HEALTHY_PER_FAULT = 10
INJECTED_SHARE = 0.15
# With no real faults to count, a score is a probability if one rollout in twenty is faulty.
ASSUMED_FAULT_RATE = 0.05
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
        self,
        examples: Sequence[Example],
        matrices: Sequence[Singles],
        launches: Flags,
        columns: Columns,
        seed: int,
    ) -> None:
        self._matrices, self._columns, self._seed = matrices, columns, seed
        self._faulty = np.array([one.faulty for one in examples])
        self._injected = np.array([one.injected for one in examples])
        self._launches = launches
        self._by_people = np.array([one.by_people for one in examples]) & ~launches
        self._weights = np.array(
            [one.truth.weight if one.truth else UNLABELLED_WEIGHT for one in examples]
        )
        self._weights[launches] = UNLABELLED_WEIGHT
        self._windows = np.array([is_window(one.deployment_id) for one in examples])
        self._healthy = ~self._faulty & (
            np.array([bool(one.truth) for one in examples]) | self._windows
        )
        # What the bot would not pass is suspect, and serves as healthy only for want of better.
        if (self._healthy & ~launches).sum() < FEWEST_HEALTHY:
            self._healthy = ~self._faulty
        # Before its strangest step, a faulty rollout may still have been healthy.
        self._peaks = [
            (one.onset or 0) + int(rows[one.onset or 0 :, columns.now].sum(axis=1).argmax())
            for one, rows in zip(examples, matrices, strict=True)
        ]

    def _on_injected(self, use: Flags) -> Forest | None:
        faults, healthy = use & self._injected, use & self._healthy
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
        """Three of each: the whole, up to its strangest step, and one at random."""
        rows = []
        for index in chosen:
            matrix, peak = self._matrices[index], self._peaks[index]
            rows.append(matrix[[-1, peak, rng.integers(peak * self._faulty[index], len(matrix))]])
        stacked, unnamed = np.concatenate(rows), self._columns.unnamed
        hidden = rng.random(len(stacked)) < NAMELESS_SHARE
        stacked[hidden, stacked.shape[1] - len(unnamed) :] = unnamed
        return stacked

    def members(self, use: Flags) -> Members:
        faults = use & self._faulty & ~self._injected
        forest, rate, seen = None, 0.5, self._weights[faults].sum()
        if faults.any() and (use & self._healthy).any():
            chosen = np.flatnonzero(faults | use & self._healthy)
            weights = np.repeat(self._weights[chosen], 3)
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
            trust=float(seen / (seen + HALF_TRUST_FAULTS)),
        )

    @property
    def has_real_faults(self) -> bool:
        return bool((self._faulty & self._by_people).sum() >= FEWEST_FAULTS_TO_CALIBRATE)

    def _calibration_weights(self) -> Floats:
        if not self.has_real_faults:
            odds = ASSUMED_FAULT_RATE / (1 - ASSUMED_FAULT_RATE)
            each = odds * self._healthy.sum() / max(self._injected.sum(), 1)
            return np.where(self._injected, each, self._healthy)
        people = self._by_people
        # People tend to label what went wrong, so their labels alone may overstate the odds.
        if (people & self._healthy).sum() >= HEALTHY_PER_FAULT * (people & self._faulty).sum():
            return people * 1.0
        healthy = self._healthy & ~self._windows & ~self._launches
        return (people | (healthy if healthy.any() else self._healthy)) * 1.0

    def calibration(self, final: Members, train: Flags, folds: Integers) -> Calibration:
        """On replayed scores: of training examples out of fold, and of the others as they are."""
        weights = self._calibration_weights()
        margins = np.zeros(len(weights))
        for fold in (-1, *range(FOLDS)):
            held_out = ~train if fold < 0 else train & (folds == fold)
            chosen = np.flatnonzero(held_out & (weights > 0))
            if len(chosen):
                members = final if fold < 0 else self.members(train & ~held_out)
                margins[chosen] = [
                    members.margins(self._matrices[i]).max() for i in chosen.tolist()
                ]
        return Calibration.fit(margins, self._faulty * 1.0, weights)
