"""What several people's scores say of one deployment."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Literal

from rollwatch.core.records import UNSURE, Label

Agreement = Literal["unlabelled", "unsure", "disputed", "normal", "faulty"]
MAJORITY = 3
"""A side prevails with this many labels for each one against it."""


def scores_by_deployment(labels: Iterable[Label]) -> dict[str, list[int]]:
    scores = defaultdict(list)
    for label in labels:
        scores[label.deployment_id].append(label.score)
    return dict(scores)


def agreement(scores: Iterable[int]) -> Agreement:
    """Whoever is unsure abstains. Of the others, one side must have a clear majority."""
    given = list(scores)
    sides = [score >= 2 for score in given if score != UNSURE]
    if not sides:
        return "unsure" if given else "unlabelled"
    faulty, normal = sides.count(True), sides.count(False)
    if faulty >= MAJORITY * normal:
        return "faulty"
    return "normal" if normal >= MAJORITY * faulty else "disputed"


def with_agreement(labels: Iterable[Label], wanted: Agreement) -> set[str]:
    """The deployments on which the labelers came to this."""
    scores = scores_by_deployment(labels)
    return {name for name, given in scores.items() if agreement(given) == wanted}
