"""What each kind of fault does to a service, while it lasts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.datasets.random_streams import RandomStream

# Views of a service's series over the steps of a fault, which are changed in place.
Window = dict[str, Floats]


def _ramp(window: Window, steps: int) -> Floats:
    """Rises to 1 as the new pods take over."""
    return np.minimum(np.arange(1, len(window["requests"]) + 1) / steps, 1)


def _errors(window: Window, severity: float, rng: RandomStream) -> None:
    rate = window["error_rate"]
    wobble = 1 + 0.15 * rng.noise(len(rate))
    rate += (rate * (0.9 + 3 * severity) + 0.006 + 0.02 * severity) * _ramp(window, 2) * wobble


def _latency(window: Window, severity: float, rng: RandomStream) -> None:
    ramp = _ramp(window, 2)
    slowdown = (0.7 + 2.3 * severity) * ramp * (1 + 0.15 * rng.noise(len(ramp)))
    window["latency_p99_ms"] *= 1 + slowdown
    window["latency_p50_ms"] *= 1 + slowdown * rng.between(0.15, 0.3)


def _leak(window: Window, severity: float, rng: RandomStream) -> None:
    age = np.arange(1, len(window["memory_mb"]) + 1)
    window["memory_mb"] *= 1 + age * (0.06 + 0.07 * severity)
    # The garbage collector works ever harder.
    window["cpu_cores"] *= 1 + age * rng.between(0.01, 0.03)


def _crash(window: Window, severity: float, rng: RandomStream) -> None:
    steps = len(window["restarts"])
    crashed = rng.uniforms(steps) < 0.55 + 0.4 * severity
    crashed[0] = True
    window["restarts"] += crashed * (1 + rng.counts(np.full(steps, 2 * severity)))
    window["error_rate"] += crashed * (window["error_rate"] * 0.5 + 0.004 + 0.02 * severity)
    window["latency_p99_ms"] *= 1 + crashed * rng.uniforms(steps)
    window["memory_mb"] *= 1 - crashed * 0.2


def _sparse_errors(window: Window, severity: float, rng: RandomStream) -> None:
    rate = window["error_rate"]
    bursts = rng.uniforms(len(rate)) < 0.35 + 0.25 * severity
    bursts[0] = True
    rate += bursts * (rate * (1.2 + 2 * severity) + 0.008) * (0.7 + rng.uniforms(len(rate)))


def _hang(window: Window, severity: float, rng: RandomStream) -> None:
    window["requests"] *= 0
    window["cpu_cores"] *= 0.2 + severity


class Kind(NamedTuple):
    apply: Callable[[Window, float, RandomStream], None]
    metrics: tuple[str, ...]
    """The metrics at fault, the injected one first."""


FAULTS = {
    "errors": Kind(_errors, ("error_rate",)),
    "latency": Kind(_latency, ("latency_p99_ms", "latency_p50_ms")),
    "leak": Kind(_leak, ("memory_mb", "cpu_cores")),
    "crash": Kind(_crash, ("restarts", "error_rate", "latency_p99_ms")),
    "sparse_errors": Kind(_sparse_errors, ("error_rate",)),
    "hang": Kind(_hang, ("requests",)),
}
