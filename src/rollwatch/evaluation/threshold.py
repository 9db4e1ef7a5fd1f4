"""Chooses a model's threshold on the validation split, by replay."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Floats, Truth
from rollwatch.decision.judge import Judge
from rollwatch.evaluation import held_out
from rollwatch.evaluation.held_out import HeldOut
from rollwatch.evaluation.replay import replay
from rollwatch.evaluation.results import Kind
from rollwatch.models.bundle import Bundle
from rollwatch.models.windows import is_window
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
        # No threshold holds back a rule, so the model only gets to add no alarm of its own.
        certain = normal >= 1
        threshold = float(np.nextafter(normal[~certain].max(initial=FALLBACK), 1))
        return threshold, (
            f"The budget of {budget * 100:g}% cannot be assured: {certain.sum():,} of "
            f"{len(normal):,} validation deployments that are not known to be faulty are "
            "stopped by a rule. The threshold lies just above all the others."
        )
    if allowed_alarms(len(normal), budget, confidence) < 0:
        return threshold, f"{basis}, but they are too few to assure that for new ones."
    return threshold, f"{basis}, with {confidence:.0%} confidence that this holds for new ones."


def choose(
    kinds: Sequence[Kind], scores: Floats, settings: EvaluationSettings, calibrated: bool = False
) -> Choice:
    """The threshold for the replayed scores of `validation_set`, and how it came about."""
    faulty = np.array([kind == "faulty" for kind in kinds], dtype=bool)
    budget = _budget(kinds, settings)
    if budget is None:
        threshold = (best_f1_of_probabilities if calibrated else best_f1)(faulty, scores)
        basis = (
            f"It aims at the best F1, going by {faulty.sum():,} faulty validation "
            f"deployments and {(~faulty).sum():,} others."
        )
    elif faulty.all():
        threshold, basis = FALLBACK, "It is a default: validation holds nothing to choose one on."
    else:
        threshold, basis = _by_budget(scores[~faulty], budget, settings.budget_confidence)
    return Choice(max(threshold, LOWEST), basis, not _has_labels(kinds, settings))


def is_calibrated(bundle: Bundle) -> bool:
    """A model that met too few real faults has only injected ones to go by."""
    return bundle.model.calibrated and not bundle.model.provisional


def with_threshold(
    bundle: Bundle, dataset: Dataset, truths: Mapping[str, Truth], settings: Settings
) -> Bundle:
    """The bundle with its threshold. It becomes provisional if too few faults are labelled."""
    chosen = validation_set(dataset, truths, settings)
    deployments = [one.deployment for one in chosen]
    assessments = replay(Judge(bundle, settings.decision), dataset, deployments, settings)
    scores = np.array([assessments[one.id].binding_score for one in deployments])
    choice = choose(
        [one.kind for one in chosen], scores, settings.evaluation, is_calibrated(bundle)
    )
    return replace(
        bundle,
        threshold=choice.threshold,
        threshold_basis=choice.basis,
        provisional=bundle.provisional or choice.provisional,
        seen=bundle.seen | set(assessments),
    )
