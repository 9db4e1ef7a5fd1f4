"""Loki as the source of logged errors, beside a source of metrics."""
