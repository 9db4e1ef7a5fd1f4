"""Prometheus as the source of history and live points."""

from rollwatch.settings.base import Section


class PrometheusSettings(Section):
    """Prometheus as the source of history and live points."""
