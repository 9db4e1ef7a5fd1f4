"""An evaluation as a confusion matrix and an ROC curve, which is how orchestrators show one."""

from collections.abc import Sequence

import numpy as np

from rollwatch.core.records import Flags, Floats
from rollwatch.evaluation.figures import SOUND
from rollwatch.evaluation.results import Case, Classification, RocPoint

MOST_POINTS = 100
# The first whose two sides both have cases is shown.
SIDES = {
    ("healthy", "faulty"): (("healthy",), ("faulty",)),
    ("not known to be harmful", "injected fault"): (SOUND, ("injected",)),
}


def classified(
    classes: tuple[str, str], truth: Flags, flagged: Flags, scores: Floats
) -> Classification:
    """There is no curve without cases of both classes."""
    matrix = np.bincount(2 * truth + flagged, minlength=4).reshape(2, 2)
    negative, positive = scores[~truth], scores[truth]
    thresholds = np.unique(scores) if len(negative) and len(positive) else scores[:0]
    if len(thresholds) > MOST_POINTS:
        # Of each class, or the rarer one would have next to no points.
        ranks = np.linspace(0, 1, MOST_POINTS // 2)
        picked = [np.quantile(one, ranks, method="lower") for one in (negative, positive)]
        thresholds = np.unique(picked)
    roc = [
        RocPoint(threshold=x, recall=(positive >= x).mean(), fpr=(negative >= x).mean())
        for x in thresholds[::-1]
    ]
    return Classification(classes=classes, matrix=matrix.tolist(), roc=tuple(roc))


def of_cases(cases: Sequence[Case]) -> Classification | None:
    """By people's labels, or else by injected faults. A rollback is what flags a case."""
    for classes, (sound, harmful) in SIDES.items():
        chosen = [one for one in cases if one.kind in (*sound, *harmful)]
        truth = np.array([one.kind in harmful for one in chosen], dtype=bool)
        if truth.any() and not truth.all():
            flagged = np.array([one.verdict == "rollback" for one in chosen])
            return classified(classes, truth, flagged, np.array([one.score for one in chosen]))
    return None
