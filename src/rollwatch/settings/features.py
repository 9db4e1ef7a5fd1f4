"""The online feature extractor."""

from rollwatch.settings.base import Section


class FeatureSettings(Section):
    """The online feature extractor."""
