"""What each kind of fault does to a service, while it lasts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.datasets.random_streams import Chance

# Views of a service's series over the steps of a fault, which are changed in place.
Window = dict[str, Floats]


def _ramp(window: Window, steps: int) -> Floats:
    """Rises to 1 as the new pods take over."""
    return np.minimum(np.arange(1, len(window["requests"]) + 1) / steps, 1)


def _errors(window: Window, severity: float, chance: Chance) -> None:
    rate = window["error_rate"]
    wobble = 1 + 0.15 * chance.noise(len(rate))
    rate += (rate * (0.9 + 3 * severity) + 0.006 + 0.02 * severity) * _ramp(window, 2) * wobble


def _latency(window: Window, severity: float, chance: Chance) -> None:
    ramp = _ramp(window, 2)
    slowdown = (0.7 + 2.3 * severity) * ramp * (1 + 0.15 * chance.noise(len(ramp)))
    window["latency_p99_ms"] *= 1 + slowdown
    window["latency_p50_ms"] *= 1 + slowdown * chance.between(0.15, 0.3)


def _leak(window: Window, severity: float, chance: Chance) -> None:
    age = np.arange(1, len(window["memory_mb"]) + 1)
    window["memory_mb"] *= 1 + age * (0.06 + 0.07 * severity)
    # The garbage collector works ever harder.
    window["cpu_cores"] *= 1 + age * chance.between(0.01, 0.03)


def _crash(window: Window, severity: float, chance: Chance) -> None:
    steps = len(window["restarts"])
    crashed = chance.uniforms(steps) < 0.55 + 0.4 * severity
    crashed[0] = True
    window["restarts"] += crashed * (1 + chance.counts(np.full(steps, 2 * severity)))
    window["error_rate"] += crashed * (window["error_rate"] * 0.5 + 0.004 + 0.02 * severity)
    window["latency_p99_ms"] *= 1 + crashed * chance.uniforms(steps)
    window["memory_mb"] *= 1 - crashed * 0.2


def _sparse_errors(window: Window, severity: float, chance: Chance) -> None:
    rate = window["error_rate"]
    bursts = chance.uniforms(len(rate)) < 0.35 + 0.25 * severity
    bursts[0] = True
    rate += bursts * (rate * (1.2 + 2 * severity) + 0.008) * (0.7 + chance.uniforms(len(rate)))


class Kind(NamedTuple):
    apply: Callable[[Window, float, Chance], None]
    metrics: tuple[str, ...]
    """The metrics at fault, the injected one first."""


FAULTS = {
    "errors": Kind(_errors, ("error_rate",)),
    "latency": Kind(_latency, ("latency_p99_ms", "latency_p50_ms")),
    "leak": Kind(_leak, ("memory_mb", "cpu_cores")),
    "crash": Kind(_crash, ("restarts", "error_rate", "latency_p99_ms")),
    "sparse_errors": Kind(_sparse_errors, ("error_rate",)),
}
