"""How thresholds are chosen and models are measured."""

from rollwatch.settings.base import Section


class EvaluationSettings(Section):
    """How thresholds are chosen and models are measured."""
