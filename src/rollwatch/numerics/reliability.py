"""Whether scores can be read as probabilities."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rollwatch.numerics.precision_recall import checked_scores

# Most deployments score near 0 and few in the middle, so the bins widen there.
EDGES = (0.02, 0.1, 0.3, 0.6, 0.9)


class Bin(NamedTuple):
    score: float
    share_faulty: float
    cases: int


def reliability(truth: ArrayLike, scores: ArrayLike) -> list[Bin]:
    """The mean score and the share of faults in each band of scores that holds a case."""
    values, faulty = checked_scores(scores), np.asarray(truth, dtype=bool)
    band = np.digitize(values, EDGES)
    members = (band == each for each in np.unique(band))
    return [Bin(float(values[m].mean()), float(faulty[m].mean()), int(m.sum())) for m in members]


def calibration_error(bins: Sequence[Bin]) -> float:
    """The mean gap between a case's score and the share of faults among cases that score alike."""
    gaps = [abs(each.score - each.share_faulty) for each in bins]
    return float(np.average(gaps, weights=[each.cases for each in bins]))
