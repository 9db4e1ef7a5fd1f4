"""What a challenger must show before it may serve."""

from rollwatch.settings.base import Section


class GateSettings(Section):
    """What a challenger must show before it may serve."""
