"""Carries out one release, and then puts the stable pod back, so that changes do not pile up."""

from collections.abc import Callable
from typing import NamedTuple

from benchmarks.releases.changes import WEIGHTS, Release
from benchmarks.releases.fleet import Bed, Habit
from benchmarks.releases.mesh import Route, Topic
from benchmarks.releases.pods import NEVER, Pod

TROUBLE_STEPS = 8


class Usual(NamedTuple):
    """What the stable pod used just before, by which a change is sized."""

    cores: float
    megabytes: float


def habit_knobs(habit: Habit | None, usual: Usual, step_seconds: int) -> dict[str, float]:
    match habit:
        case Habit("slow-start", steps, height):
            slow = {"cold_wait": height - 1, "cold_burn": usual.cores * (height - 1) / 2}
            return slow | {"cold_s": steps * step_seconds}
        case Habit("cache", steps, height):
            return {"miss_factor": height, "load_s": steps * step_seconds}
        case Habit("drain", steps, height):
            return {"cold_fail": height, "cold_s": steps * step_seconds}
    return {}


def knobs_of(release: Release, wait_ms: float, usual: Usual, step_seconds: int) -> dict[str, float]:
    size, onset = release.size, release.onset * step_seconds
    match release.change:
        case "a-little-slower" | "faster" | "slower" | "small-loss":
            return {"wait_ms": wait_ms * size}
        case "weak-signs":
            load = {"burn": usual.cores * (size - 1), "ballast_mb": usual.megabytes * (size - 1)}
            return load | {"wait_ms": wait_ms * size, "fail": (size - 1) / 25}
        case "a-little-more-cpu":
            return {"burn": usual.cores * (size - 1)}
        case "more-cpu" | "throttled":
            # A canary with little traffic uses little, and must still end up at this factor.
            factor = size if release.change == "more-cpu" else 2
            return {"burn": usual.cores * (factor - release.weight)}
        case "a-little-more-memory" | "more-memory":
            return {"ballast_mb": usual.megabytes * (size - 1)}
        case "leak":
            return {"leak_mb": usual.megabytes * size / step_seconds}
        case "cold-cache":
            return {"miss_factor": size, "load_s": (release.onset + 1) / 2 * step_seconds}
        case "never-warms-up":
            return {"miss_factor": size, "load_s": NEVER}
        case "slow-to-be-ready":
            return {"delay_s": 1.7 * step_seconds}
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
        case "late-slower":
            return {"late_s": onset, "late_share": 1, "late_factor": size}
        case "late-long-tail":
            return {"late_s": onset, "late_share": 0.05, "late_factor": size}
        case "late-more-cpu":
            return {"late_s": onset, "burn": usual.cores * (size - 1)}
        case "late-leak":
            return {"late_s": onset, "leak_mb": usual.megabytes * size / step_seconds}
        case "late-crash-loop":
            return {"crash_s": onset, "crash_again_s": 2 * step_seconds}
    return {}


async def roll_out(
    bed: Bed, route: Route, release: Release, first: int, start_pod: Callable[..., Pod]
) -> None:
    """`first` is the slot at which the new pod starts."""
    change, size, rolling = release.change, release.size, release.weight == 1
    await bed.until(first - 4)
    spent = route.stable.cpu_seconds()
    await bed.until(first)
    cores = (route.stable.cpu_seconds() - spent) / (4 * bed.step_seconds)
    usual = Usual(cores, route.stable.memory_bytes() / 2**20)
    wait_ms = route.service.wait_ms * release.node
    plain = {"wait_ms": wait_ms} | habit_knobs(release.habit, usual, bed.step_seconds)
    knobs = plain | knobs_of(release, wait_ms, usual, bed.step_seconds)
    if isinstance(route, Topic) and release.habit:
        route.rebalanced_at = (first + release.habit.steps) * bed.step_seconds
    limit = 2 * cores * size if change == "throttled" else None
    route.new = [start_pod(release.revision, knobs, limit, change == "one-restart")]
    if rolling and change == "one-restart":
        route.new.append(start_pod(release.revision, plain))
    route.weight = WEIGHTS[0] if change == "weight-ramp" else release.weight
    for step in range(release.steps):
        await bed.until(first + step)
        if rolling and any(pod.ready for pod in route.new):
            route.stable_runs = False
        if change == "weight-ramp":
            route.weight = WEIGHTS[step * len(WEIGHTS) // release.steps]
        if change in ("traffic-surge", "autoscaling") and step >= release.onset:
            route.surge = size
        if change == "autoscaling" and step in (release.onset + 2, release.onset + 4):
            route.new.append(start_pod(release.revision, plain))
        route.backend = (1, route.service.error_share, 1)
        if change == "errors-in-an-outage":
            route.backend = (2, 0.05, 1)
        if 0 <= step - release.onset < TROUBLE_STEPS and change.startswith("shared"):
            route.backend = (
                (size, 0.04 * size, 1) if change == "shared-outage" else (1, 0.001, size)
            )
    await bed.until(first + release.steps)
    route.reset()
    await bed.until(first + release.steps + 0.4)
    ended, route.new = route.new, []
    for pod in ended:
        await pod.stop()
