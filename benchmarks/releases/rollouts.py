"""Carries out one release, and then puts the stable pod back, so that changes do not pile up."""

import asyncio
import time
from collections.abc import Callable
from typing import NamedTuple

from benchmarks.releases.changes import WEIGHTS, Release
from benchmarks.releases.fleet import STEP_SECONDS
from benchmarks.releases.mesh import Route
from benchmarks.releases.pods import NEVER, Pod

TROUBLE_STEPS = 8


class Usual(NamedTuple):
    """What the stable pod used just before, by which a change is sized."""

    cores: float
    megabytes: float


async def until(slot: float) -> None:
    await asyncio.sleep(max(slot * STEP_SECONDS - time.time(), 0))


def knobs_of(release: Release, wait_ms: float, usual: Usual) -> dict[str, float]:
    size, onset = release.size, release.onset * STEP_SECONDS
    match release.change:
        case "a-little-slower" | "faster" | "slower":
            return {"wait_ms": wait_ms * size}
        case "a-little-more-cpu":
            return {"burn": usual.cores * (size - 1)}
        case "more-cpu" | "throttled":
            # A canary with little traffic uses little, and must still end up at this factor.
            factor = size if release.change == "more-cpu" else 2
            return {"burn": usual.cores * (factor - release.weight)}
        case "a-little-more-memory" | "more-memory":
            return {"ballast_mb": usual.megabytes * (size - 1)}
        case "leak":
            return {"leak_mb": usual.megabytes * size / STEP_SECONDS}
        case "cold-cache":
            return {"miss_factor": size, "load_s": (release.onset + 1) / 2 * STEP_SECONDS}
        case "never-warms-up":
            return {"miss_factor": size, "load_s": NEVER}
        case "slow-to-be-ready":
            return {"delay_s": 1.7 * STEP_SECONDS}
        case "errors" | "errors-in-an-outage":
            return {"fail": size}
        case "late-errors":
            return {"fail": size, "fail_s": onset}
        case "long-tail":
            return {"slow_share": 0.05, "slow_factor": size}
        case "one-restart":
            return {"crash_s": onset}
        case "crash-loop":
            return {"crash_s": onset / 3}
        case "hang":
            return {"hang_s": onset}
    return {}


async def roll_out(
    route: Route, release: Release, first: int, start_pod: Callable[..., Pod]
) -> None:
    """`first` is the slot at which the new pod starts."""
    change, size, rolling = release.change, release.size, release.weight == 1
    await until(first - 4)
    spent = route.stable.cpu_seconds()
    await until(first)
    cores = (route.stable.cpu_seconds() - spent) / (4 * STEP_SECONDS)
    knobs = knobs_of(
        release, route.service.wait_ms, Usual(cores, route.stable.memory_bytes() / 2**20)
    )
    limit = 2 * cores * size if change == "throttled" else None
    route.new = [start_pod(release.revision, knobs, limit, change == "one-restart")]
    if rolling and change == "one-restart":
        route.new.append(start_pod(release.revision, {}))
    route.weight = WEIGHTS[0] if change == "weight-ramp" else release.weight
    for step in range(release.steps):
        await until(first + step)
        if rolling and any(pod.ready for pod in route.new):
            route.stable_runs = False
        if change == "weight-ramp":
            route.weight = WEIGHTS[step * len(WEIGHTS) // release.steps]
        if change in ("traffic-surge", "autoscaling") and step >= release.onset:
            route.surge = size
        if change == "autoscaling" and step in (release.onset + 2, release.onset + 4):
            route.new.append(start_pod(release.revision, {}))
        route.backend = (1, route.service.error_share, 1)
        if change == "errors-in-an-outage":
            route.backend = (2, 0.05, 1)
        if 0 <= step - release.onset < TROUBLE_STEPS and change.startswith("shared"):
            route.backend = (
                (size, 0.04 * size, 1) if change == "shared-outage" else (1, 0.001, size)
            )
    await until(first + release.steps)
    route.reset()
    await until(first + release.steps + 0.4)
    ended, route.new = route.new, []
    for pod in ended:
        await pod.stop()
