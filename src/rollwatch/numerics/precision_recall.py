"""Precision, recall and their curve, counting each point or deployment once."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rollwatch.core.records import Flags, Floats, Integers


class Quality(NamedTuple):
    precision: float
    recall: float
    f1: float

    @classmethod
    def of(cls, precision: float, recall: float) -> "Quality":
        total = precision + recall
        f1 = 2 * precision * recall / total if total else 0.0
        return cls(float(precision), float(recall), float(f1))


@dataclass(frozen=True, eq=False)
class Curve:
    """Precision and recall when every score at or above a threshold is flagged, highest first."""

    thresholds: Floats
    precision: Floats
    recall: Floats

    @property
    def f1(self) -> Floats:
        total = self.precision + self.recall
        return 2 * self.precision * self.recall / np.where(total > 0, total, 1.0)

    @property
    def area(self) -> float:
        """Average precision. Range recall can fall, so only its new highs count."""
        return float(self.precision @ np.diff(np.maximum.accumulate(self.recall), prepend=0.0))

    @property
    def peak(self) -> tuple[float, Quality]:
        """The threshold with the best F1, chosen with hindsight, and what it reaches."""
        best = int(np.argmax(self.f1))
        return float(self.thresholds[best]), Quality.of(self.precision[best], self.recall[best])

    def thinned(self, points: int) -> Self:
        """At most this many points, evenly spread along the curve's length, for plots."""
        if len(self.thresholds) <= points:
            return self
        moves = np.abs(np.diff(self.precision)) + np.abs(np.diff(self.recall))
        length = np.concatenate([[0.0], np.cumsum(moves)])
        kept = np.unique(np.searchsorted(length, np.linspace(0, length[-1], points)))
        return type(self)(self.thresholds[kept], self.precision[kept], self.recall[kept])


def checked_scores(scores: ArrayLike) -> Floats:
    """Scores as one row of numbers. A NaN has no rank, so it is refused."""
    values = np.asarray(scores, dtype=np.float64)
    if values.ndim != 1 or not values.size or np.isnan(values).any():
        raise ValueError("scores must be one row of numbers, not empty and without NaN")
    return values


def _checked_truth(truth: ArrayLike, like: NDArray) -> Flags:
    flags = np.asarray(truth, dtype=bool)
    if flags.shape != like.shape:
        raise ValueError(f"{flags.size} labels do not fit {like.size} scores")
    return flags


def ranking(scores: Floats) -> tuple[Integers, Integers]:
    """The order from the highest score down, and the last rank of each group of equal scores."""
    order = np.argsort(-scores)
    ranked = scores[order]
    return order, np.flatnonzero(np.append(ranked[1:] != ranked[:-1], True))


def point_quality(truth: ArrayLike, flagged: ArrayLike) -> Quality:
    """Precision is 1 when nothing is flagged, and recall is 1 when there is nothing to find."""
    flags = np.asarray(flagged, dtype=bool)
    real = _checked_truth(truth, flags)
    hits, raised, wanted = (np.count_nonzero(each) for each in (real & flags, flags, real))
    return Quality.of(hits / raised if raised else 1.0, hits / wanted if wanted else 1.0)


def point_curve(truth: ArrayLike, scores: ArrayLike) -> Curve:
    values = checked_scores(scores)
    order, ends = ranking(values)
    hits = np.cumsum(_checked_truth(truth, values)[order])[ends]
    recall = hits / hits[-1] if hits[-1] else np.ones(len(ends))
    return Curve(values[order[ends]], hits / (ends + 1), recall)


def average_precision(truth: ArrayLike, scores: ArrayLike) -> float:
    """AUPRC as scikit-learn defines it, or NaN when there is nothing to find."""
    return point_curve(truth, scores).area if np.any(truth) else float("nan")
