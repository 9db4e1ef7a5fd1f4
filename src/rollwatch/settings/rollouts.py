"""The Argo Rollouts and Flagger adapters."""

from rollwatch.settings.base import Section


class RolloutSettings(Section):
    """The Argo Rollouts and Flagger adapters."""
