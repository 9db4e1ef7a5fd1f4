"""How thresholds are chosen and models are measured."""

from pydantic import Field

from rollwatch.settings.base import Section


class EvaluationSettings(Section):
    """How thresholds are chosen and models are measured."""

    false_rollback_budget: float | None = Field(None, gt=0, lt=1)
    """The share of healthy deployments that may be rolled back. Unset, F1 sets the threshold."""
    unlabelled_budget: float = Field(0.02, gt=0, lt=1)
    """The budget that applies when none is set and there are too few labelled faults for F1."""
    budget_confidence: float = Field(0.8, ge=0.5, lt=1)
    """How sure it must be that a budget also holds on new deployments."""
    min_faults: int = Field(5, ge=1)
    """Labelled faults that validation and test each need. With fewer, a model is provisional."""
    max_unlabelled: int = Field(2000, ge=1)
    """The most unlabelled deployments of one split that are replayed."""
    max_injected: int = Field(200, ge=1)
    """The most deployments into which a fault and a harmless change are injected to measure on."""
    bootstrap_rounds: int = Field(1000, ge=10)
    """Resamples behind each interval."""
    confidence: float = Field(0.95, gt=0, lt=1)
    """The coverage of each interval."""
