"""All that differs between models and detectors, outside their own packages."""

from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, Literal

from rollwatch.settings import Settings

Kind = Literal["model", "detector"]


def _late(target: str) -> Callable[..., Any]:
    """Imports on the first call, so that listing versions loads no numerical library."""
    return lambda *arguments: resolve_name(f"rollwatch.{target}")(*arguments)


@dataclass(frozen=True)
class Traits:
    load: Callable[..., Any]
    """From a folder to its checked bundle."""
    rehearsal: Callable[..., Any]
    """From a bundle and the decision's settings to its scores of made-up data."""
    review: Callable[..., Any]
    """Builds the case for a version against a champion."""
    candidates: Callable[[Settings], tuple[str, ...]]
    """The methods that the settings would train. None, if they switch this kind off."""
    method: Callable[..., Any]
    """From a method's name to its class."""
    judges_rollouts: bool
    """Whether it has verdicts to compare, scores in shadow, and learns from a label set."""
    built_in: str
    """What serves while no trained version is the champion."""
    training_step: str


KINDS: dict[Kind, Traits] = {
    "model": Traits(
        load=_late("training.stacking:load_bundle"),
        rehearsal=_late("registry.rehearsal:model_scores"),
        review=_late("registry.review:review_model"),
        candidates=lambda settings: settings.model.candidates,
        method=_late("models.catalog:MODELS.load"),
        judges_rollouts=True,
        built_in="the built-in judge",
        training_step="train",
    ),
    "detector": Traits(
        load=_late("detectors.bundle:load_detector"),
        rehearsal=_late("registry.rehearsal:detector_scores"),
        review=_late("registry.review:review_detector"),
        candidates=lambda settings: settings.detector.candidates * settings.detector.enabled,
        method=_late("detectors.catalog:DETECTORS.load"),
        judges_rollouts=False,
        built_in="no detector",
        training_step="train_detector",
    ),
}


def check_candidates(settings: Settings) -> None:
    """Fails on a misspelt name, before any work is done."""
    for traits in KINDS.values():
        for name in traits.candidates(settings):
            traits.method(name)
