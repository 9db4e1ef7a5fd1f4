"""The scoring service."""

from rollwatch.settings.base import Section


class ServiceSettings(Section):
    """The scoring service."""
