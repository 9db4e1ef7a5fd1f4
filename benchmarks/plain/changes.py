"""The changes that releases carry, and a seeded plan of them.

A release's label is that of its change, whatever the metrics then show.
"""

import math
import random
from dataclasses import dataclass
from itertools import product
from typing import Literal, NamedTuple

from benchmarks.plain.app.logs import Raised
from benchmarks.plain.fleet import SERVICES, Service
from benchmarks.releases.changes import CANARY, EITHER, deck_of

HARMFUL_SHARE = 0.45
WEIGHTS = (0.4, 0.5)
API, WORKER, BOTH = ("api",), ("worker",), ("api", "worker")


class Change(NamedTuple):
    harmful: bool
    classes: tuple[str, ...] = BOTH
    target: Literal["", "thin route", "route", "queue", "pod", "node", "message"] = ""
    sizes: tuple[float, float] = (1, 1)
    forms: tuple[str, ...] = EITHER
    late: bool = False
    """Whether it begins some steps into the release."""


CHANGES = {
    "nothing": Change(False),
    # Size: its latency, as a factor on that of the slowest route.
    "new-slower-route": Change(False, API, sizes=(2, 4)),
    # Size: the factor on the share of a slow route.
    "mix-change": Change(False, API, sizes=(2.5, 5)),
    "renamed-route": Change(False, API, "route"),
    "one-failed-request": Change(False, API, "thin route", late=True),
    "one-restart": Change(False, target="pod", late=True),
    # Size: seconds.
    "late-replica": Change(False, target="pod", sizes=(20, 40)),
    # Sizes: the factor on latency. On a bad node, 2 % of the work fails for each unit of it.
    "warm-up": Change(False, sizes=(2, 4)),
    "bad-node": Change(False, target="node", sizes=(2.5, 6), forms=CANARY, late=True),
    "faster": Change(False, sizes=(0.55, 0.85)),
    # Size: the factor on how often it is logged.
    "known-log-error": Change(False, sizes=(2, 5)),
    "reworded-log-line": Change(False),
    "smaller-answers": Change(False, API, sizes=(0.5, 0.8)),
    # Size: the burst, in seconds of the queue's usual work.
    "backlog-drains": Change(False, WORKER, "queue", (20, 50), late=True),
    # Sizes: the share that fails.
    "route-fails": Change(True, API, "thin route", (0.3, 1)),
    "queue-fails": Change(True, WORKER, "queue", (0.2, 1)),
    "replica-fails": Change(True, target="pod", sizes=(0.1, 0.6)),
    "errors": Change(True, sizes=(0.04, 0.3)),
    # Sizes: the factor on latency.
    "route-slow": Change(True, API, "thin route", (3, 10)),
    "queue-slow": Change(True, WORKER, "queue", (3, 8)),
    "slower": Change(True, sizes=(1.7, 4)),
    "route-hangs": Change(True, API, "thin route"),
    "queue-stalls": Change(True, WORKER, "queue"),
    "replica-hangs": Change(True, target="pod", late=True),
    "hang": Change(True, API, late=True),
    "workers-stop": Change(True, WORKER, forms=CANARY, late=True),
    # Sizes: the seconds that a process lives.
    "replica-crash-loop": Change(True, target="pod", sizes=(6, 14)),
    "crash-loop": Change(True, sizes=(6, 14)),
    # Sizes: descriptors, or megabytes, a second.
    "descriptor-leak": Change(True, sizes=(3, 8)),
    "memory-leak": Change(True, sizes=(0.25, 0.7)),
    "route-empty": Change(True, API, "route"),
    "all-empty": Change(True, API),
    # Size: the share of the requests or jobs that log it.
    "new-exception": Change(True, target="message", sizes=(0.02, 0.1)),
}
NEW_EXCEPTIONS = [
    Raised(*error, *frame)
    for frame, error in product(
        (("pricing.py", "discount"), ("audit.py", "record"), ("notify.py", "publish")),
        (
            ("KeyError", "'currency'"),
            ("AttributeError", "'NoneType' object has no attribute 'region'"),
            ("ZeroDivisionError", "division by zero"),
            ("IndexError", "list index out of range"),
            ("ValueError", "invalid literal for int() with base 10: '{id}'"),
            ("PermissionError", "[Errno 13] Permission denied: '/var/spool/{id}'"),
        ),
    )
]


@dataclass(frozen=True)
class Release:
    """`weight` is 1 for a rolling update. `onset` is when a late change begins, in steps.

    `part` is the route or queue, and `replica` the pod or node, that a change with a target hits.
    """

    change: str
    version: str
    size: float = 1
    weight: float = 1
    onset: int = 0
    part: str = ""
    replica: int = 0
    raised: Raised = NEW_EXCEPTIONS[0]


def _names(kind: str, harmful: bool) -> list[str]:
    """There are few workers, so what only they can suffer comes up twice as often."""
    fitting = {name: one for name, one in CHANGES.items() if one.harmful == harmful}
    names = [name for name, one in fitting.items() if kind in one.classes]
    return names + [name for name in names if fitting[name].classes == WORKER]


def _release(service: Service, name: str, turn: int, raised: Raised, rng: random.Random) -> Release:
    change = CHANGES[name]
    # A worker's canary takes what its consumers pull, which is half.
    canary = 0.5 if service.is_worker else rng.choice(WEIGHTS)
    return Release(
        name,
        f"1.{turn + 1}.0",
        math.exp(rng.uniform(*map(math.log, change.sizes))),
        1 if rng.choice(change.forms) == "rolling" else canary,
        rng.randint(5, 11) * change.late,
        rng.choice(service.parts[-2:] if change.target == "thin route" else service.parts).label,
        # The last replicas of a rolling update come too late for a change at its onset.
        rng.randrange(2),
        raised,
    )


def plan(rounds: int, seed: int) -> dict[Service, list[Release]]:
    rng = random.Random(seed)
    releases: dict[Service, list[Release]] = {service: [] for service in SERVICES}
    exceptions = deck_of(NEW_EXCEPTIONS, rng)
    for kind in BOTH:
        services = [one for one in SERVICES if one.is_worker == (kind == "worker")]
        count = rounds * len(services)
        harmful = round(HARMFUL_SHARE * count)
        decks = {truth: deck_of(_names(kind, truth), rng) for truth in (False, True)}
        names = [next(decks[number < harmful]) for number in range(count)]
        rng.shuffle(names)
        for (turn, service), name in zip(product(range(rounds), services), names, strict=True):
            raised = next(exceptions) if name == "new-exception" else NEW_EXCEPTIONS[0]
            releases[service].append(_release(service, name, turn, raised, rng))
    return releases
