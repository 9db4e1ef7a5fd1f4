"""For `rollwatch doctor`: which of a source's metrics have had values of late."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from rollwatch.core.slices import whole_of
from rollwatch.errors import InputError
from rollwatch.sources.base import Ask, MetricsSource, frames_in

SERVICES, STEPS = 3, 10
MOST_SERVICES = 30


def _metrics_with_values(source: MetricsSource[Any], asks: Sequence[Ask]) -> set[str]:
    found: set[str] = set()
    for frame in frames_in(source.read(asks)):
        rows = np.flatnonzero(np.isfinite(frame.values).any(axis=1))
        found |= {whole_of(frame.metrics[row]) for row in rows}
    return found


def recent_values(source: MetricsSource[Any], server: str) -> str:
    """Services are of several classes, so more are looked at while a metric has no value."""
    step = source.settings.step_seconds
    end = source.settled_slot(time.time(), step)
    said = f"{server} accepts the queries of {', '.join(source.definitions)}"
    if not (services := source.services((end - STEPS) * step, end * step)[:MOST_SERVICES]):
        raise InputError(f"{said}, but no service has reported in the last {STEPS} steps")
    asks = [Ask("whole_service", service, end - STEPS, end, step) for service in services]
    found = _metrics_with_values(source, asks[:SERVICES])
    if set(source.definitions) - found:
        found |= _metrics_with_values(source, asks[SERVICES:])
    asked = ", ".join(services) if len(services) <= SERVICES else f"any of {len(services)} services"
    if not found:
        raise InputError(f"{said}, but none has a recent value for {asked}")
    if empty := [metric for metric in source.definitions if metric not in found]:
        return f"{said}. These have no recent value for {asked}: {', '.join(empty)}"
    return f"{said}, and each has recent values"
