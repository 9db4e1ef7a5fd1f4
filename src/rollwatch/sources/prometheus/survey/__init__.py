"""For `rollwatch init`: finds the settings that fit what a server holds."""

from rollwatch.sources.prometheus.survey.proposals import Survey

__all__ = ["Survey"]
