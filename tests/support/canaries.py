"""A made-up service whose new pods, stable pods and past can each be changed."""

import numpy as np

from rollwatch.decision.judge import Judge
from rollwatch.settings import Settings
from tests.support.rollouts import DAY, rollout_of

LEVELS = {"latency_p50_ms": 35, "latency_p99_ms": 210, "cpu_cores": 0.6, "memory_bytes": 7e8}
NOISES = {"latency_p50_ms": 0.03, "latency_p99_ms": 0.06, "cpu_cores": 0.04, "memory_bytes": 0.003}
ERROR_SHARE, REQUESTS = 0.0015, 9000


def judge_with(bundle=None, **decision):
    return Judge(bundle, Settings().changed(decision=decision).decision)


def _pods(rng, steps, requests, changes):
    def change(metric, otherwise):
        found = changes.get(metric, otherwise)
        return found(np.arange(steps)) if callable(found) else np.full(steps, found, float)

    served = rng.poisson(requests * change("requests", 1))
    with np.errstate(invalid="ignore"):
        shares = rng.binomial(served, ERROR_SHARE + change("error_rate", 0)) / served
    values = {"requests": served, "error_rate": shares, "restarts": change("restarts", 0)}
    for metric, level in LEVELS.items():
        values[metric] = level * change(metric, 1) * rng.lognormal(0, NOISES[metric], steps)
        if metric.startswith("latency"):
            values[metric][served == 0] = np.nan
    return values


def release(weight=0.2, steps=24, seed=0, stable=(), past=(), history=DAY, volume=REQUESTS, **new):
    """A change is a number, or a function of the step. A weight of 1 has no stable pods.

    It multiplies a level or the requests, and adds to `error_rate` and `restarts`.
    """
    rng = np.random.default_rng(seed)
    before = _pods(rng, history, volume, dict(past))
    live = _pods(rng, steps, volume * weight, new)
    control = _pods(rng, steps, volume * (1 - weight), dict(stable)) if weight < 1 else None
    return rollout_of(control, **{metric: (before[metric], live[metric]) for metric in before})


def fading(times, steps):
    """A cold start that is within a tenth of the usual after so many steps."""
    return lambda step: 1 + (times - 1) * (0.1 / (times - 1)) ** (step / steps)


def between(first, end, value, otherwise=1):
    return lambda step: np.where((step >= first) & (step < end), value, otherwise)
