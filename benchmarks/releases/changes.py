"""The changes that releases carry, and a seeded plan of them.

A release's label is that of its change, whatever the metrics then show.
"""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from benchmarks.releases.fleet import (
    CALLEE_STEPS,
    CALLER_STEPS,
    CONNECTED,
    LASTING,
    PAUSE_STEPS,
    RELEASE_STEPS,
    REVERT_STEPS,
    ROLLOUT_STEPS,
    ROUND_STEPS,
    SERVICES,
    STAY_STEPS,
    Habit,
)

WEIGHTS = (0.05, 0.1, 0.2, 0.5)
CANARY, ROLLING, EITHER = ("canary",), ("rolling",), ("canary", "canary", "rolling")
HARMFUL_SHARE, LATE_SHARE = 0.42, 0.35
# In rounds of connected services.
FAULTY_CALLEES, FAULTY_CALLERS = 0.87, 0.2


class Change(NamedTuple):
    harmful: bool
    sizes: tuple[float, float] = (1, 1)
    forms: tuple[str, ...] = EITHER
    felt_by_callers: bool = True
    learned: bool = False
    """Whether only the service's earlier releases, or labels, can show that it is harm."""
    late: bool = False
    """Whether it is only for releases that stay after their rollout."""


CHANGES = {
    "nothing": Change(False, felt_by_callers=False),
    # Sizes: the factor on latency, CPU or memory.
    "a-little-slower": Change(False, (1.05, 1.22), felt_by_callers=False),
    "faster": Change(False, (0.4, 0.9), felt_by_callers=False),
    "a-little-more-cpu": Change(False, (1.05, 1.22), felt_by_callers=False),
    "a-little-more-memory": Change(False, (1.05, 1.22), felt_by_callers=False),
    "cold-cache": Change(False, (3, 8)),
    "slow-to-be-ready": Change(False, felt_by_callers=False),
    "one-restart": Change(False),
    "weight-ramp": Change(False, forms=CANARY, felt_by_callers=False),
    # Sizes: the factor on traffic, or on what the shared backend costs.
    "traffic-surge": Change(False, (1.8, 3), felt_by_callers=False),
    "autoscaling": Change(False, (1.5, 2.5), ROLLING, felt_by_callers=False),
    "shared-outage": Change(False, (2, 5), CANARY),
    "shared-job": Change(False, (8, 20), CANARY, felt_by_callers=False),
    # Sizes: the share of the requests that fail.
    "errors": Change(True, (0.025, 0.3)),
    "late-errors": Change(True, (0.025, 0.3)),
    "errors-in-an-outage": Change(True, (0.15, 0.4), CANARY),
    "slower": Change(True, (1.6, 4)),
    "long-tail": Change(True, (20, 40)),
    "never-warms-up": Change(True, (2, 6)),
    "more-cpu": Change(True, (2.2, 4), felt_by_callers=False),
    "more-memory": Change(True, (2.1, 3), felt_by_callers=False),
    # Size: the limit, as a share of the CPU that the pod wants.
    "throttled": Change(True, (0.4, 0.7)),
    # Size: the growth in a step, as a share of the usual memory.
    "leak": Change(True, (0.025, 0.1), felt_by_callers=False),
    "crash-loop": Change(True),
    "hang": Change(True, forms=CANARY),
    # Size: the factor on the service's own habit.
    "worse-launch": Change(True, (2.2, 3.5), learned=True),
    # Size: the factor on latency.
    "small-loss": Change(True, (1.18, 1.24), learned=True),
    # Size: the factor on latency, CPU and memory. About one more request in a hundred fails too.
    "weak-signs": Change(True, (1.2, 1.3), learned=True),
    # As their namesakes, from the onset on.
    "late-slower": Change(True, (1.6, 4), late=True),
    "late-long-tail": Change(True, (20, 40), late=True),
    "late-more-cpu": Change(True, (2.2, 4), late=True),
    "late-leak": Change(True, (0.025, 0.1), late=True),
    "late-crash-loop": Change(True, late=True),
}
LATE_FAULTS = ("late-errors", "hang", *(name for name, one in CHANGES.items() if one.late))
LATE_AND_HARMLESS = ("one-restart", "traffic-surge", "autoscaling")


@dataclass(frozen=True)
class Release:
    """`weight` is 1 for a rolling update. `onset` is when a late change begins, in steps.

    `start` counts the steps from the service's first round. `habit` is the service's, as it comes
    out this time, and `node` is the factor on latency of the node that the new pods land on.
    """

    service: str
    change: str
    size: float
    weight: float
    onset: int
    revision: str
    start: int
    steps: int = RELEASE_STEPS
    habit: Habit | None = None
    node: float = 1


def deck_of(names: list[str], rng: random.Random) -> Iterator[str]:
    """Every change in turn, so that all are about as frequent."""
    while True:
        yield from rng.sample(names, len(names))


def named(harmful: bool) -> list[str]:
    return [
        name
        for name, change in CHANGES.items()
        if change.harmful == harmful and not (change.learned or change.late)
    ]


def size_and_revision(name: str, rng: random.Random) -> tuple[float, str]:
    size = math.exp(rng.uniform(*map(math.log, CHANGES[name].sizes)))
    return size, "".join(rng.choices("bcdfghjklmnpqrstvwxz", k=8))


def plan(rounds: int, seed: int) -> dict[str, list[Release]]:
    """Each service's releases. While its callee is in trouble, a caller has stable pods."""
    rng = random.Random(seed)
    decks = {harmful: deck_of(named(harmful), rng) for harmful in (False, True)}
    releases: dict[str, list[Release]] = {service.name: [] for service in SERVICES}
    for turn in range(rounds):
        for service in SERVICES:
            disturbed = (
                service.calls and CHANGES[releases[service.calls][-1].change].felt_by_callers
            )
            deck = decks[rng.random() < HARMFUL_SHARE]
            name = next(one for one in deck if not (disturbed and CHANGES[one].forms == ROLLING))
            rolling = not disturbed and rng.choice(CHANGES[name].forms) == "rolling"
            size, revision = size_and_revision(name, rng)
            weight = 1 if rolling else rng.choice(WEIGHTS)
            start = turn * (RELEASE_STEPS + PAUSE_STEPS)
            release = Release(service.name, name, size, weight, rng.randint(5, 11), revision, start)
            releases[service.name].append(release)
    return releases


def plan_together(rounds: int, seed: int) -> dict[str, list[Release]]:
    """Callees and their callers start within three steps of each other, with no stable pods.

    A callee's release is taken back first, and its callers' go on.
    """
    rng = random.Random(seed)
    rolling = [name for name in named(False) + named(True) if CHANGES[name].forms == EITHER]
    harmful = [name for name in rolling if CHANGES[name].harmful]
    felt = deck_of([name for name in harmful if CHANGES[name].felt_by_callers], rng)
    own, harmless = (
        deck_of(harmful, rng),
        deck_of([one for one in rolling if one not in harmful], rng),
    )
    releases: dict[str, list[Release]] = {service.name: [] for service in CONNECTED}
    for turn in range(rounds):
        for service in CONNECTED:
            faulty = rng.random() < (FAULTY_CALLERS if service.calls else FAULTY_CALLEES)
            name = next((own if service.calls else felt) if faulty else harmless)
            size, revision = size_and_revision(name, rng)
            when = (
                turn * ROUND_STEPS + rng.randint(0, 3),
                CALLER_STEPS if service.calls else CALLEE_STEPS,
            )
            release = Release(service.name, name, size, 1, rng.randint(5, 11), revision, *when)
            releases[service.name].append(release)
    return releases


def plan_late(rounds: int, seed: int) -> dict[str, list[Release]]:
    """Rolling updates that stay. Faults, surges and restarts begin after the rollout."""
    rng = random.Random(seed)
    faults = deck_of(list(LATE_FAULTS), rng)
    harmless = deck_of([name for name in named(False) if "rolling" in CHANGES[name].forms], rng)
    steps = ROLLOUT_STEPS + STAY_STEPS
    releases: dict[str, list[Release]] = {service.name: [] for service in LASTING}
    for turn in range(rounds):
        for service in LASTING:
            name = next(faults if rng.random() < LATE_SHARE else harmless)
            size, revision = size_and_revision(name, rng)
            late = name in LATE_FAULTS + LATE_AND_HARMLESS
            onset = ROLLOUT_STEPS + rng.randint(3, STAY_STEPS // 2) if late else rng.randint(5, 11)
            when = turn * (steps + REVERT_STEPS), steps
            releases[service.name].append(
                Release(service.name, name, size, 1, onset, revision, *when)
            )
    return releases
