"""Which detector is trained, and how."""

from rollwatch.settings.base import Section


class DetectorSettings(Section):
    """Which detector is trained, and how."""
