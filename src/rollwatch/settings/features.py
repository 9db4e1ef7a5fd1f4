"""The online feature extractor."""

from pydantic import Field

from rollwatch.settings.base import Section


class FeatureSettings(Section):
    """The online feature extractor. A bundle keeps the values that it was trained with."""

    history_hours: float = Field(48, gt=0, le=168)
    """The history that MELODY's featurizers read. The relative ones read up to a week."""
    window: int = Field(100, ge=2)
    """Steps in a nearest-neighbour or median-forecast window. Short histories shrink it."""
    sigmas: float = Field(3, gt=0)
    """How far above the history's mean the statistics rules draw their lines: at 2/3 to 2 times
    this many deviations."""
    rule_steps: int = Field(2, ge=1)
    """Steps in a row above the line that set off the statistics and fixed-threshold rules.
    Others of the 19 rules take from half to five times as many."""
    missing_steps: int = Field(3, ge=1)
    """Missing steps in a row that set off the missing-count rule."""
    thresholds: dict[str, float] = {}
    """The fixed-threshold rule's line, by metric. Without one, it is the history's maximum."""
    detector: bool = False
    """Whether a detector's score is one more feature of the default model."""
