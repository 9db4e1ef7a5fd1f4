"""For `rollwatch doctor`: which of a source's metrics have had values of late."""

import time
from typing import Any

import numpy as np

from rollwatch.errors import InputError
from rollwatch.sources.base import MetricsSource

SERVICES, STEPS = 3, 10


def recent_values(source: MetricsSource[Any], server: str) -> str:
    step = source.settings.step_seconds
    end = source.settled_slot(time.time(), step)
    said = f"{server} accepts the queries of {', '.join(source.definitions)}"
    if not (asked := source.services((end - STEPS) * step, end * step)[:SERVICES]):
        raise InputError(f"{said}, but no service has reported in the last {STEPS} steps")
    frames = [source.whole_service(service, end - STEPS, end, step) for service in asked]
    found = {one.metrics[row] for one in frames for row in np.isfinite(one.values).nonzero()[0]}
    if not found:
        raise InputError(f"{said}, but none has a recent value for {', '.join(asked)}")
    if empty := [metric for metric in source.definitions if metric not in found]:
        return f"{said}. These have no recent value for {', '.join(asked)}: {', '.join(empty)}"
    return f"{said}, and each has recent values"
