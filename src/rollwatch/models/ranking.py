"""Which unlabelled deployments to label next."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

# Each earlier pick from a service takes this much off the worth of the next.
REPEAT_PENALTY = 0.15
EDGE = 1e-4


@dataclass(frozen=True)
class Candidate:
    deployment_id: str
    services: tuple[str, ...]
    score: float


@dataclass(frozen=True)
class Ranked:
    deployment_id: str
    worth: float
    why: str


def _log_odds(score: float) -> float:
    score = min(max(score, EDGE), 1 - EDGE)
    return float(np.log(score / (1 - score)))


def rank(
    candidates: Iterable[Candidate],
    threshold: float,
    labels_per_service: Mapping[str, int] | None = None,
) -> list[Ranked]:
    """Most useful first: close calls, then likely faults, spread over little-labelled services.

    Faults are rare, so a score above the threshold is worth more than one as far below it.
    """
    labelled = labels_per_service or {}
    worths = []
    for one in candidates:
        margin = _log_odds(one.score) - _log_odds(threshold)
        doubt = 1 / (1 + (margin / 3 if margin > 0 else -margin))
        known = min((labelled.get(service, 0) for service in one.services), default=0)
        if abs(margin) < 1:
            why = "a close call"
        else:
            why = "a likely fault" if margin > 0 else "probably healthy"
        why += "" if known else ", on a service with no labels"
        worths.append((doubt * (1 + 1 / (1 + known)) / 2, one, why))
    picks: Counter[tuple[str, ...]] = Counter()
    ranked = []
    for worth, one, why in sorted(worths, key=lambda entry: (-entry[0], entry[1].deployment_id)):
        ranked.append(
            Ranked(one.deployment_id, worth / (1 + REPEAT_PENALTY * picks[one.services]), why)
        )
        picks[one.services] += 1
    return sorted(ranked, key=lambda one: -one.worth)
