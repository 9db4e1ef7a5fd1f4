"""The name under which copies of the 0.1.0 DAG files import the daily checks."""

from rollwatch.steps.operations.monitoring import CHECKS

__all__ = ["CHECKS"]
