"""What a challenger must show before it may serve."""

from pydantic import Field

from rollwatch.settings.base import Section


class GateSettings(Section):
    """What a challenger must show before it may serve."""

    auto_promote: bool = False
    """Lets a version that passes every gate replace the champion without a person."""
    missed_fault_cost: float = Field(3.0, gt=0)
    """How many false rollbacks one missed fault is worth. It sets thresholds, and ranks judges."""
    max_false_rollback_rate: float = Field(0.05, ge=0, le=1)
    """A model fails if it is shown to roll back more than this share of healthy deployments."""
    min_recall: float = Field(0.5, ge=0, le=1)
    """A model must roll back this share of the faults, unless what serves now does no better."""
    min_faults: int = Field(8, ge=1)
    """Real held-out faults that it takes to compare models. With fewer, injected ones stand in."""
    confidence: float = Field(0.9, gt=0.5, lt=1)
    """How sure a gate must be that a shortfall is no chance, before it refuses a version."""
    margin: float = Field(0.05, ge=0, le=1)
    """How far a detector's AUPRC or range F1 may fall below the champion's."""
    false_rollback_margin: float = Field(0.02, ge=0, le=1)
    """With no incidents to judge by, how far a detector's alarm rate may pass the champion's."""
    detector_min_range_f1: float = Field(0.02, ge=0, le=1)
    """A floor on a detector's range F1 (AD2), at the threshold chosen beforehand."""
    detector_min_skill: float = Field(0.05, ge=0, le=1)
    """How far a detector's AUPRC must lie along the way from chance to 1."""
    detector_max_alarm_rate: float = Field(0.1, ge=0, le=1)
    """With no incidents to judge by, the largest share of held-out steps that may alarm."""
