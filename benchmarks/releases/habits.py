"""A seeded plan for the fleet with launch habits, and the imperfect records that its team keeps."""

import math
import random
from dataclasses import replace

from benchmarks.releases.changes import (
    CANARY,
    CHANGES,
    Release,
    deck_of,
    named,
    size_and_revision,
)
from benchmarks.releases.fleet import HABIT_STEPS, HABITUAL, PAUSE_STEPS, Habit, Service
from rollwatch.core.records import FAULTY, Deployment, Label

HARMFUL_SHARE = 0.2
# Each kind of harm that only learning can see gets this share of the harmful releases.
LEARNED_SHARE, FEWEST_LEARNED = 0.18, 6
# Such harm is slight, and too few requests would hide it from any judge.
WEIGHTS, LEARNED_WEIGHTS = (0.1, 0.2, 0.5), (0.2, 0.5)
# How far the logarithm of a habit's height, and of its length, may lie from the usual.
HEIGHT_RANGE, LENGTH_RANGE = 0.2, 0.15
WORSE_LENGTH = 1.4
UNEVEN = 0.1
UNNOTICED_SHARE, WRONGLY_ROLLED_BACK_SHARE = 1 / 3, 0.03
LABELER = "model-labelled"


def _fits(change: str, service: Service) -> bool:
    """Rules out what would make a release's truth a matter of opinion."""
    uneven = service.pod_spread > UNEVEN
    if service.consumers and (CHANGES[change].forms == CANARY or change == "traffic-surge"):
        return False
    match change:
        case "small-loss":
            return service.strict
        case "worse-launch":
            return service.habit is not None
        case "weak-signs":
            return not uneven and not service.strict
        case "a-little-slower":
            return not uneven and not service.strict
        case "cold-cache" | "one-restart" | "autoscaling":
            # Each would add a second launch to the service's own.
            return service.habit is None
    return True


def _changes(rounds: int, harmful_share: float, rng: random.Random) -> dict[Service, list[str]]:
    """Each service's changes, with the harmful ones shared out as evenly as they fit."""
    count = round(harmful_share * rounds * len(HABITUAL))
    each = min(max(round(LEARNED_SHARE * count), FEWEST_LEARNED), count // 3)
    harmful = [name for name in ("small-loss", "worse-launch", "weak-signs") for _ in range(each)]
    plain = deck_of(named(True), rng)
    harmful += [next(plain) for _ in range(count - len(harmful))]
    changes: dict[Service, list[str]] = {service: [] for service in HABITUAL}
    for name in harmful:
        fitting = [one for one in HABITUAL if _fits(name, one)]
        changes[min(fitting, key=lambda one: (len(changes[one]), rng.random()))].append(name)
    for service, names in changes.items():
        harmless = [name for name in named(False) if _fits(name, service)]
        deck = deck_of([*harmless, "nothing", "nothing"], rng)
        names += [next(deck) for _ in range(rounds - len(names))]
        rng.shuffle(names)
    return changes


def _this_time(habit: Habit, worse: float | None, rng: random.Random) -> Habit:
    steps = habit.steps * math.exp(rng.uniform(-LENGTH_RANGE, LENGTH_RANGE))
    if habit.kind == "rebalance":
        # The lag is as high as the rebalance is long.
        return habit._replace(steps=steps * (worse or 1))
    height = habit.height * math.exp(rng.uniform(-HEIGHT_RANGE, HEIGHT_RANGE))
    if worse:
        steps, height = steps * WORSE_LENGTH, height * worse
    return habit._replace(steps=steps, height=height)


def _release(service: Service, name: str, turn: int, rng: random.Random) -> Release:
    change, (size, revision) = CHANGES[name], size_and_revision(name, rng)
    # A consumer group has one lag, so a worker has no canary.
    rolling = service.consumers or rng.choice(change.forms) == "rolling"
    weight = 1 if rolling else rng.choice(LEARNED_WEIGHTS if change.learned else WEIGHTS)
    worse = size if name == "worse-launch" else None
    habit = service.habit and _this_time(service.habit, worse, rng)
    # A fast node would cancel a fault.
    node = math.exp(service.pod_spread * math.sqrt(3) * rng.uniform(0 if change.harmful else -1, 1))
    when = (turn * (HABIT_STEPS + PAUSE_STEPS), HABIT_STEPS)
    return Release(
        service.name, name, size, weight, rng.randint(5, 11), revision, *when, habit, node
    )


def plan(rounds: int, seed: int, harmful_share: float = HARMFUL_SHARE) -> dict[str, list[Release]]:
    rng = random.Random(seed)
    return {
        service.name: [_release(service, name, turn, rng) for turn, name in enumerate(names)]
        for service, names in _changes(rounds, harmful_share, rng).items()
    }


def with_outcomes(
    deployments: list[Deployment], harmful: list[str], rng: random.Random
) -> list[Deployment]:
    """Outcomes that are sometimes wrong. `harmful` has the ids of those that truly were."""
    harmless = [one.id for one in deployments if one.id not in harmful]
    rolled_back = {
        *rng.sample(harmful, round((1 - UNNOTICED_SHARE) * len(harmful))),
        *rng.sample(harmless, round(WRONGLY_ROLLED_BACK_SHARE * len(harmless))),
    }
    return [
        replace(one, outcome="rolled_back" if one.id in rolled_back else "succeeded")
        for one in deployments
    ]


def as_a_team_records(
    deployments: list[Deployment], changes: list[str], seed: int
) -> tuple[list[Deployment], list[Label]]:
    """Such outcomes, and true labels on half of each change's releases."""
    rng = random.Random(f"records {seed}")
    change_of = {one.id: name for one, name in zip(deployments, changes, strict=True)}
    harmful = [id for id, name in change_of.items() if CHANGES[name].harmful]
    recorded = with_outcomes(deployments, harmful, rng)
    labelled = sorted(change_of, key=lambda id: (change_of[id], rng.random()))[::2]
    return recorded, [Label(id, LABELER, FAULTY * (id in harmful)) for id in sorted(labelled)]
