"""Short rules that separate an anomalous range from the normal range before it.

This follows EXstream (Zhang, Diao and Meliou, 2017), with one cut per series.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.records import Floats

MOST_TERMS = 3
LEAST_SEPARATION = 0.05
REPEATING_CORRELATION = 0.9
NEARLY_AS_CLEAN = 0.85
LEAST_RECALL_KEPT = 0.8


@dataclass(frozen=True)
class Term:
    """A series lies above (`sign` 1) or below (-1) a limit, or is missing (0)."""

    row: int
    sign: int
    limit: float = 0.0

    def holds(self, values: Floats) -> NDArray[np.bool_]:
        if not self.sign:
            return np.asarray(np.isnan(values[self.row]))
        return np.asarray(values[self.row] * self.sign > self.limit * self.sign)


def holds(terms: Sequence[Term], values: Floats) -> NDArray[np.bool_]:
    """The steps at which every term holds. A rule with no terms holds nowhere."""
    if not terms:
        return np.zeros(values.shape[1], dtype=bool)
    return np.asarray(np.all([term.holds(values) for term in terms], axis=0))


def roundest_between(low: float, high: float) -> float:
    """The number with the fewest digits in the middle half of a gap."""
    middle, margin = low / 2 + high / 2, (high - low) / 4
    if not 0 < margin < math.inf:
        return low
    for digits in range(-math.ceil(math.log10(max(abs(low), abs(high)))) - 1, 330):
        if abs(round(middle, digits) - middle) <= margin:
            return round(middle, digits) + 0.0
    return middle


def _present(values: Floats) -> Floats:
    return np.asarray(values[~np.isnan(values)])


def _best_cut(anomalous: Floats, normal: Floats) -> tuple[float, float]:
    """How cleanly one cut puts the anomalous values above the normal ones, and where it lies."""
    cuts, normal = np.sort(anomalous), np.sort(normal)
    normal_below = np.searchsorted(normal, cuts)
    separation = normal_below / len(normal) - np.searchsorted(cuts, cuts) / len(cuts)
    if separation.max() <= 0:
        return 0.0, 0.0
    # A cut through the noise may gain a step or two. One in a wide gap will hold next time too.
    gaps = cuts - normal[np.maximum(normal_below - 1, 0)]
    gaps[1:] = np.minimum(gaps[1:], np.diff(cuts))
    best = int(np.where(separation >= NEARLY_AS_CLEAN * separation.max(), gaps, -1).argmax())
    limit = roundest_between(float(normal[normal_below[best] - 1]), float(cuts[best]))
    return float(separation[best]), limit


def _already_drifting(anomalous: Floats, normal: Floats) -> bool:
    """Whether the normal range was climbing already, at a pace that accounts for the rest."""
    if len(normal) < 6 or not len(anomalous):
        return False
    early, late = np.array_split(normal, 2)
    climb = np.median(late) - np.median(early)
    steady = _best_cut(late, early)[0] >= 0.8
    return bool(steady and np.median(anomalous) - np.median(late) <= 2 * climb)


def _repeats(first: Floats, second: Floats) -> bool:
    both = ~np.isnan(first + second)
    if both.sum() < 3 or not (first[both].std() and second[both].std()):
        return False
    return bool(abs(np.corrcoef(first[both], second[both])[0, 1]) >= REPEATING_CORRELATION)


def _separating_term(row: int, sign: int, anomalous: Floats, normal: Floats) -> tuple[float, Term]:
    if not sign:
        return float(np.isnan(anomalous).mean() - np.isnan(normal).mean()), Term(row, 0)
    inside, before = _present(anomalous) * sign, _present(normal) * sign
    if not (len(inside) and len(before)):
        return 0.0, Term(row, sign)
    separation, limit = _best_cut(inside, before)
    return separation, Term(row, sign, limit * sign + 0.0)


def find_rule(
    anomalous: Floats, normal: Floats, suspects: Sequence[tuple[int, int, float]]
) -> tuple[Term, ...]:
    """A few terms that hold together in `anomalous`, and seldom in `normal`.

    Each suspect is a row, the sign of its change (0 if it went missing) and its weight.
    """
    if not (suspects and anomalous.size and normal.size):
        return ()
    heaviest = max(weight for _, _, weight in suspects)
    sudden: list[tuple[float, Term]] = []
    drifting: list[tuple[float, Term]] = []
    for row, sign, weight in suspects:
        separation, term = _separating_term(row, sign, anomalous[row], normal[row])
        if separation >= LEAST_SEPARATION:
            drifts = _already_drifting(
                _present(anomalous[row]) * sign, _present(normal[row]) * sign
            )
            reward = separation * math.sqrt(weight / heaviest)
            # The heaviest suspect is the finding itself, even where it is a slow leak.
            (drifting if drifts and weight < heaviest else sudden).append((reward, term))
    rewarded = sorted(sudden or drifting, key=lambda pair: -pair[0])
    falls = -np.diff([reward for reward, _ in rewarded], append=0.0)
    if rewarded:
        del rewarded[int(falls.argmax()) + 1 :]

    terms: list[Term] = []
    for _, term in rewarded:
        # Only the normal range shows a repeat: any two series that break at once correlate.
        if any(_repeats(normal[term.row], normal[kept.row]) for kept in terms):
            continue
        covered = holds([*terms, term], anomalous).sum()
        if covered >= LEAST_RECALL_KEPT * holds(terms[:1], anomalous).sum():
            terms.append(term)
    return tuple(terms[:MOST_TERMS])
