"""The web console."""

from rollwatch.settings.base import Section


class ConsoleSettings(Section):
    """The web console."""
