"""Schedules, reviews and where the pipeline runs."""

from rollwatch.settings.base import Section


class OrchestrationSettings(Section):
    """Schedules, reviews and where the pipeline runs."""
