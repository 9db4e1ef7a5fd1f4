"""What some services do at every start, harmlessly, and never quite the same way twice."""

from collections.abc import Callable

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.datasets.demo.faults import Window
from rollwatch.datasets.random_streams import RandomStream

LATENCIES = ("latency_p50_ms", "latency_p99_ms")


def _fading(window: Window, over: float, fade: float) -> Floats:
    """1 at first. It falls during `fade` steps, and is 0 from the step `over` on."""
    return np.clip((over - np.arange(len(window["requests"]))) / fade, 0, 1)


def _slow_start(window: Window, rng: RandomStream) -> None:
    excess = rng.between(0.8, 1.2) * _fading(window, rng.between(10, 12), 2)
    for metric in (*LATENCIES, "cpu_cores"):
        window[metric] *= 1 + excess


def _cache(window: Window, rng: RandomStream) -> None:
    steps = rng.between(10, 13)
    misses = _fading(window, steps, steps)
    # The tail is slow until hardly any request misses.
    height = rng.between(1.2, 1.8)
    window["latency_p50_ms"] *= 1 + height * misses
    window["latency_p99_ms"] *= 1 + height * np.minimum(4 * misses, 1)
    window["memory_mb"] *= 1 - 0.3 * misses


def _drain(window: Window, rng: RandomStream) -> None:
    window["error_rate"] += rng.between(0.025, 0.04) * _fading(window, rng.between(3, 4.5), 1)


def _uneven_pods(window: Window, rng: RandomStream) -> None:
    node = rng.between(0.75, 1.45)
    for metric in (*LATENCIES, "cpu_cores"):
        window[metric] *= node


# Each changes a service's series over the steps of one release, in place.
HABITS: dict[str, Callable[[Window, RandomStream], None]] = {
    "slow_start": _slow_start,
    "cache": _cache,
    "drain": _drain,
    "uneven_pods": _uneven_pods,
}
