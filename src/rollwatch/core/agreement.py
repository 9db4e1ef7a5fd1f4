"""What several people's scores say of one deployment."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Literal

from rollwatch.core.records import UNSURE, Label

Agreement = Literal["unlabelled", "unsure", "disputed", "normal", "faulty"]


def scores_by_deployment(labels: Iterable[Label]) -> dict[str, list[int]]:
    scores = defaultdict(list)
    for label in labels:
        scores[label.deployment_id].append(label.score)
    return dict(scores)


def agreement(scores: Iterable[int]) -> Agreement:
    """Whoever is unsure abstains. The others must all be on one side."""
    given = set(scores)
    sides = {score >= 2 for score in given - {UNSURE}}
    if len(sides) == 1:
        return "faulty" if sides.pop() else "normal"
    return "disputed" if sides else "unsure" if given else "unlabelled"


def with_agreement(labels: Iterable[Label], wanted: Agreement) -> set[str]:
    """The deployments on which the labelers came to this."""
    scores = scores_by_deployment(labels)
    return {name for name, given in scores.items() if agreement(given) == wanted}
