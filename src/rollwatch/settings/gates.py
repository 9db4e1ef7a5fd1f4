"""What a challenger must show before it may serve."""

from pydantic import Field

from rollwatch.settings.base import Section


class GateSettings(Section):
    """What a challenger must show before it may serve."""

    auto_promote: bool = False
    """Lets a version that passes every gate replace the champion without a person."""
    missed_fault_cost: float = Field(3.0, gt=0)
    """How many false rollbacks one missed fault is worth. It sets thresholds, and ranks judges."""
    min_auprc: float = Field(0.0, ge=0, le=1)
    """A fixed floor on a model's AUPRC, on top of `min_skill`."""
    min_skill: float = Field(0.15, ge=0, le=1)
    """How far AUPRC must lie along the way from chance (the share of faults) to 1."""
    min_recall: float = Field(0.5, ge=0, le=1)
    """A model fails if it is shown to roll back less than this share of faulty deployments."""
    max_false_rollback_rate: float = Field(0.05, ge=0, le=1)
    """A model fails if it is shown to roll back more than this share of healthy deployments."""
    max_alarm_rate: float = Field(0.1, ge=0, le=1)
    """The same for unlabelled rollouts, windows and injected launches, where faults may hide."""
    min_injected_recall: float = Field(0.5, ge=0, le=1)
    """As `min_recall`, of injected faults, for a model with too few labels."""
    min_faults: int = Field(10, ge=1)
    """Faulty deployments needed to compare with the champion. With fewer, a person decides."""
    margin: float = Field(0.05, ge=0, le=1)
    """How far AUPRC or range F1 may fall below the champion's, or recall below the built-in's."""
    recall_margin: float = Field(0.1, ge=0, le=1)
    """How far recall may fall below the champion's and still count as no worse."""
    false_rollback_margin: float = Field(0.02, ge=0, le=1)
    """How far the false-rollback rate may rise above the champion's and still count as no worse."""
    confidence: float = Field(0.9, gt=0.5, lt=1)
    """How sure a gate must be, on one side, before it passes or fails a comparison."""
    detector_min_range_f1: float = Field(0.02, ge=0, le=1)
    """A floor on a detector's range F1 (AD2), at the threshold chosen beforehand."""
    detector_min_skill: float = Field(0.05, ge=0, le=1)
    """How far a detector's AUPRC must lie along the way from chance to 1."""
    detector_max_alarm_rate: float = Field(0.1, ge=0, le=1)
    """With no incidents to judge by, the largest share of held-out steps that may alarm."""
