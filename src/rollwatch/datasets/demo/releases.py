"""The demo's calendar: what is deployed when, what goes wrong, and what people say of it."""

from dataclasses import dataclass

import numpy as np

from rollwatch.datasets.demo.faults import FAULTS
from rollwatch.datasets.demo.fleet import SERVICES, Service, Size
from rollwatch.datasets.random_streams import RandomStream

QUIET_STEPS_AFTER = 12
TRIES = 12
WEIGHTS = (0.1, 0.2, 0.5)
# Each role's chance of looking at a reviewed deployment, and of misjudging a subtle one.
LABELERS = {"on-call": (1.0, 0.04), "service-owner": (0.55, 0.02), "release-manager": (0.3, 0.1)}


@dataclass(frozen=True)
class Fault:
    kind: str
    service: Service
    start: int
    end: int
    severity: float
    """From 0, barely visible, to 1."""


@dataclass(frozen=True)
class Release:
    """A deployment. Times are steps since the demo's beginning."""

    id: str
    services: tuple[Service, ...]
    start: int
    end: int
    strategy: str
    change: str
    lines_changed: int
    fault: Fault | None
    outcome: str
    weight: float
    """The share of the traffic that the new pods get. Under 1, stable pods run beside them."""


def _windows(size: Size, seed: int) -> list[tuple[int, int, tuple[Service, ...]]]:
    """Times at which no service is part of two deployments, most of them in working hours."""
    rng = RandomStream(seed, "calendar")
    fleet = SERVICES[: size.services]
    busy = {service: np.zeros(size.steps, dtype=bool) for service in fleet}
    windows = []
    for _ in range(size.deployments):
        for _ in range(TRIES):
            hour = rng.between(7, 20) if rng.happens(0.75) else rng.between(0, 24)
            start = int((rng.whole(1, size.days - 1) + hour / 24) * size.steps_a_day)
            end = start + rng.whole(14, 22)
            picks = rng.whole(2, 3) if rng.happens(0.12) else 1
            services = tuple(dict.fromkeys(rng.pick(fleet) for _ in range(picks)))
            taken = slice(start, end + QUIET_STEPS_AFTER)
            if taken.stop < size.steps and not any(busy[each][taken].any() for each in services):
                for service in services:
                    busy[service][taken] = True
                windows.append((start, end, services))
                break
    return sorted(windows, key=lambda window: window[0])


def plan_releases(size: Size, seed: int) -> list[Release]:
    releases: list[Release] = []
    kinds = [kind for kind in FAULTS if kind != "hang"]
    faults = 0
    for number, (start, end, services) in enumerate(_windows(size, seed), start=1):
        rng = RandomStream(seed, "release", number)
        change = rng.pick(("code", "code", "code", "config", "dependency"))
        spread = rng.between(0, 1)
        lines = 1 + int(spread * spread * (1800 if change == "code" else 40))
        strategy = rng.pick(("rolling", "rolling", "canary", "canary", "blue-green"))
        weight, fault = rng.pick(WEIGHTS) if strategy == "canary" else 1.0, None
        # Large changes break a little more often, as they do in real fleets.
        if rng.happens(size.fault_share * (0.8 + 0.4 * spread)):
            # Kinds take turns, so that every split of even a small fleet holds each of them.
            kind = kinds[faults % len(kinds)]
            # Only the stable pods can tell a hang from a lull.
            kind = "hang" if weight < 1 and rng.happens(0.2) else kind
            onset, over = start + rng.whole(1, 7), end + rng.whole(0, 3) * (weight == 1)
            fault = Fault(kind, rng.pick(services), onset, over, rng.between(0, 1))
            faults += 1
        # A few faults go unnoticed at first, and a few sound releases are withdrawn.
        rolled_back = rng.happens(0.9 if fault else 0.015)
        releases.append(
            Release(
                id=f"{services[0].name}-{number:04d}",
                services=services,
                start=start,
                end=end,
                strategy=strategy,
                change=change,
                lines_changed=lines,
                fault=fault,
                outcome="rolled_back" if rolled_back else "succeeded",
                weight=weight,
            )
        )
    return releases


def opinions(release: Release, size: Size, seed: int) -> list[tuple[str, int]]:
    """Labelers and their scores. People review what went wrong, and a sample of the rest."""
    rng = RandomStream(seed, "labels", release.id)
    fault = release.fault
    if not (fault or release.outcome == "rolled_back" or rng.happens(size.reviewed_share)):
        return []
    subtlety = 1.5 - fault.severity if fault else 0.5
    scores = []
    for labeler, (looks, errs) in LABELERS.items():
        if not rng.happens(looks):
            continue
        if rng.happens(errs * subtlety):
            score = rng.pick((-1, 1 if fault else 2))
        elif fault:
            score = 2 if rng.happens(0.25 * subtlety) else 3
        else:
            score = 1 if rng.happens(0.2) else 0
        scores.append((labeler, score))
    return scores
