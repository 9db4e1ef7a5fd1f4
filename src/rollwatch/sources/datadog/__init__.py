"""Datadog as a metrics source."""
