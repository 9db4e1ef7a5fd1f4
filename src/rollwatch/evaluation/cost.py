"""What two judges' mistakes cost on the same cases, counted in false rollbacks."""

from collections import Counter
from dataclasses import dataclass
from typing import Self

import numpy as np

from rollwatch.evaluation.compare import Pairs
from rollwatch.evaluation.results import HARMFUL, Case
from rollwatch.settings.gates import GateSettings

# Chosen: where synthetic cases stand in, one rollout in twenty is taken to be faulty.
FAULT_SHARE = 0.05
# With fewer, one verdict is more than the default cap on false rollbacks.
FEWEST_HARMLESS = 20
# A rollout with neither label nor outcome may be a fault, so stopping it counts for less.
UNKNOWN_WEIGHT = 0.5
DRAWS = 20_000


def is_mistake(case: Case) -> bool:
    return (case.verdict == "rollback") != (case.kind in HARMFUL)


def is_known_harmless(case: Case) -> bool:
    return case.kind == "healthy" or case.succeeded


def _weights(cases: list[Case], gates: GateSettings) -> list[float]:
    """The rollouts that each case stands for. Stand-ins have none where real ones are enough."""
    kinds, odds = Counter(one.kind for one in cases), FAULT_SHARE / (1 - FAULT_SHARE)
    faults = kinds["faulty"] + kinds["suspect"]
    known = [one.weight for one in cases if is_known_harmless(one)]
    unknown = [one.weight for one in cases if one.kind == "unlabelled" and not one.succeeded]
    uses_unknown = len(known) < FEWEST_HARMLESS
    uses_windows = len(known) + len(unknown) < FEWEST_HARMLESS
    stand_ins = sum(unknown) * uses_unknown + kinds["window"] * uses_windows
    injected, scale = 0.0, 1.0
    if faults < gates.min_faults:
        injected = odds * (sum(known) + stand_ins)
    elif stand_ins:
        # Few labelled faults must not be outweighed by any number of rollouts beside them.
        scale = min(faults / odds / stand_ins, 1.0)
    of_kind = {
        "faulty": 1.0,
        "suspect": 1.0,
        "unlabelled": UNKNOWN_WEIGHT * scale * uses_unknown,
        "window": scale * uses_windows,
        "injected": injected / max(kinds["injected"], 1),
        # A window has no launch, so a harmless change is taken to be as common as a fault.
        "launch": odds * stand_ins * scale * uses_windows / max(kinds["launch"], 1),
    }
    return [one.weight * (1.0 if is_known_harmless(one) else of_kind[one.kind]) for one in cases]


@dataclass(frozen=True)
class Costs:
    """`pairs` are the cases that count, and `prices` what a mistake on each one costs."""

    pairs: Pairs
    prices: list[float]

    @classmethod
    def of(cls, pairs: Pairs, gates: GateSettings) -> Self:
        weights = _weights([case for case, _ in pairs], gates)
        counted = [(pair, weight) for pair, weight in zip(pairs, weights, strict=True) if weight]
        return cls(
            [pair for pair, _ in counted],
            [
                weight * (gates.missed_fault_cost if case.kind in HARMFUL else 1)
                for (case, _), weight in counted
            ],
        )

    def _total(self, side: int) -> float:
        priced = zip(self.pairs, self.prices, strict=True)
        return round(float(sum(price for pair, price in priced if is_mistake(pair[side]))), 6)

    @property
    def own(self) -> float:
        return self._total(0)

    @property
    def rival(self) -> float:
        return self._total(1)

    @property
    def faults(self) -> int:
        return sum(case.kind in HARMFUL for case, _ in self.pairs)

    @property
    def losses(self) -> list[tuple[Case, float]]:
        """Where the two disagree, what that costs the model. A gain is negative."""
        return [
            (case, price if is_mistake(case) else -price)
            for (case, rival), price in zip(self.pairs, self.prices, strict=True)
            if is_mistake(case) != is_mistake(rival)
        ]

    @property
    def chance(self) -> float:
        """Of so large a loss, were each disagreement a coin's toss (a weighted sign test)."""
        rng, drawn = np.random.default_rng(0), np.zeros(DRAWS)
        for price, count in sorted(Counter(abs(loss) for _, loss in self.losses).items()):
            drawn += price * (2 * rng.binomial(count, 0.5, DRAWS) - count)
        return float(np.mean(drawn >= self.own - self.rival - 1e-5))
