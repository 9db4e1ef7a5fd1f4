"""Chooses a model's threshold on the validation split, by replay."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Floats, Truth, is_window
from rollwatch.decision.judge import Judge
from rollwatch.evaluation import held_out
from rollwatch.evaluation.held_out import HeldOut
from rollwatch.evaluation.replay import replay
from rollwatch.evaluation.results import Kind
from rollwatch.models.base import Model
from rollwatch.models.bundle import Bundle
from rollwatch.numerics.thresholds import (
    allowed_alarms,
    best_f1,
    best_f1_of_probabilities,
    within_budget,
)
from rollwatch.settings import Settings
from rollwatch.settings.evaluation import EvaluationSettings

# A step that was not judged scores 0, and must never reach the threshold.
LOWEST = 1e-6
FALLBACK = 0.5
HEALTHY_PER_FAULT = 10
# Up to this share of unlabelled deployments is taken for faults, where the score says as much.
MOST_HIDDEN, LIKELY_FAULT = 0.1, 1 / 6
# With fewer scores in any doubt than this, their tail says nothing of where to draw a line.
FEWEST_IN_DOUBT, IN_DOUBT = 20, 1e-3
# The threshold without labels counts as much as this many labelled faults.
PRIOR_FAULTS = 5


class Choice(NamedTuple):
    threshold: float
    basis: str
    provisional: bool


def _has_labels(kinds: Sequence[Kind], settings: EvaluationSettings) -> bool:
    return min(kinds.count("faulty"), kinds.count("healthy")) >= settings.min_faults


def _budget(kinds: Sequence[Kind], settings: EvaluationSettings) -> float | None:
    if settings.false_rollback_budget is None and not _has_labels(kinds, settings):
        return settings.unlabelled_budget
    return settings.false_rollback_budget


def validation_set(
    dataset: Dataset, truths: Mapping[str, Truth], settings: Settings
) -> list[HeldOut]:
    """People's labels, and unlabelled deployments too where those name too few healthy ones.

    People tend to label what went wrong, and a best F1 on that alone would roll back too much.
    """
    chosen = held_out.labelled(dataset, truths, "validation")
    kinds, rules = [one.kind for one in chosen], settings.evaluation
    budget = _budget(kinds, rules)
    healthy, taken = kinds.count("healthy"), {one.deployment.id for one in chosen}
    if budget is None:
        enough = healthy >= HEALTHY_PER_FAULT * kinds.count("faulty")
        taken |= {one.id for one in dataset.deployments if is_window(one.id)}
    else:
        enough = allowed_alarms(healthy, budget, rules.budget_confidence) >= 1
    if enough:
        return chosen
    return chosen + held_out.unlabelled(dataset, "validation", settings, without=taken)


def _by_budget(normal: Floats, budget: float, confidence: float) -> tuple[float, str]:
    basis = (
        f"It keeps rollbacks within a budget of {budget * 100:g}% on {len(normal):,} validation "
        "deployments that are not known to be faulty"
    )
    threshold = within_budget(normal, budget, confidence)
    if threshold > 1:
        # No threshold holds back a guard, so the model only gets to add no alarm of its own.
        certain = normal >= 1
        threshold = float(np.nextafter(normal[~certain].max(initial=FALLBACK), 1))
        return threshold, (
            f"The budget of {budget * 100:g}% cannot be assured: {certain.sum():,} of "
            f"{len(normal):,} validation deployments that are not known to be faulty are "
            "stopped by a guard. The threshold lies just above all the others."
        )
    if allowed_alarms(len(normal), budget, confidence) < 0:
        return threshold, f"{basis}, but they are too few to assure that for new ones."
    return threshold, f"{basis}, with {confidence:.0%} confidence that this holds for new ones."


def _without_labels(scores: Floats, settings: EvaluationSettings) -> tuple[float, str]:
    """For probabilities. Faults hide among these scores, and must not use up the budget."""
    own = scores[(scores > 0) & (scores < 1)]
    if (doubts := int(((own > IN_DOUBT) & (own < 1 - IN_DOUBT)).sum())) < FEWEST_IN_DOUBT:
        why = f"only {doubts} of {len(scores):,} validation deployments are in any doubt"
        return FALLBACK, f"It is even odds, since {why}."
    threshold, basis = _by_budget(own, settings.unlabelled_budget, settings.budget_confidence)
    cap = max(LIKELY_FAULT, float(np.quantile(own, 1 - MOST_HIDDEN, method="higher")))
    if threshold <= cap:
        return threshold, basis
    return cap, (
        f"Of {len(own):,} validation deployments that are not known to be faulty, "
        f"{(own >= cap).sum():,} reach it. They are taken for faults that nobody has labelled."
    )


def _shrunk(threshold: float, prior: float, faults: int) -> float:
    odds = np.array([threshold, prior]).clip(LOWEST, 1 - LOWEST)
    mean = np.average(np.log(odds / (1 - odds)), weights=[faults, PRIOR_FAULTS])
    return float(1 / (1 + np.exp(-mean)))


def choose(
    kinds: Sequence[Kind], scores: Floats, settings: EvaluationSettings, model: Model | None = None
) -> Choice:
    """The threshold for the replayed scores of `validation_set`, and how it came about."""
    faulty = np.array([kind == "faulty" for kind in kinds], dtype=bool)
    budget, probabilities = _budget(kinds, settings), model is not None and model.calibrated
    if budget is None:
        # A model that met too few real faults has only injected ones to go by.
        trusted = model is not None and probabilities and not model.provisional
        threshold = (best_f1_of_probabilities if trusted else best_f1)(faulty, scores)
        basis = (
            f"It aims at the best F1, going by {faulty.sum():,} faulty validation "
            f"deployments and {(~faulty).sum():,} others."
        )
        if probabilities:
            prior, _ = _without_labels(scores, settings)
            threshold = _shrunk(threshold, prior, int(faulty.sum()))
            basis += f" It leans towards {prior:.3g}, which it would be with no labels."
    elif faulty.all():
        threshold, basis = FALLBACK, "It is a default: validation holds nothing to choose one on."
    elif probabilities and settings.false_rollback_budget is None:
        threshold, basis = _without_labels(scores[~faulty], settings)
    else:
        threshold, basis = _by_budget(scores[~faulty], budget, settings.budget_confidence)
    return Choice(max(threshold, LOWEST), basis, not _has_labels(kinds, settings))


def _last_end(dataset: Dataset, seen: frozenset[str]) -> int:
    return max((one.end for one in dataset.deployments if one.id in seen), default=0)


def with_threshold(
    bundle: Bundle, dataset: Dataset, truths: Mapping[str, Truth], settings: Settings
) -> Bundle:
    """The bundle with its threshold. It becomes provisional if too few faults are labelled.

    A model that corrects the prior has set its own, and keeps it.
    """
    if bundle.model.corrects_prior:
        return replace(bundle, known_until=_last_end(dataset, bundle.seen))
    chosen = validation_set(dataset, truths, settings)
    deployments = [one.deployment for one in chosen]
    assessments = replay(Judge(bundle, settings.decision), dataset, deployments, settings)
    scores = np.array([assessments[one.id].score for one in deployments])
    choice = choose([one.kind for one in chosen], scores, settings.evaluation, bundle.model)
    seen = bundle.seen | set(assessments)
    return replace(
        bundle,
        threshold=choice.threshold,
        threshold_basis=choice.basis,
        provisional=bundle.provisional or choice.provisional,
        seen=seen,
        known_until=_last_end(dataset, seen),
    )
