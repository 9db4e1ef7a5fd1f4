"""Synthetic faults laid over real, unlabelled rollouts, to train on where labels are few."""

from dataclasses import dataclass, replace

import numpy as np

from rollwatch.core.records import Floats, Rollout
from rollwatch.features import baseline as usual
from rollwatch.features.conditioning import measure
from rollwatch.features.extractor import Extractor
from rollwatch.features.spec import FeatureSpec
from rollwatch.settings.decision import DecisionSettings

KINDS = {"shift": 0.35, "ramp": 0.15, "spikes": 0.25, "variance": 0.15, "dropout": 0.1}
SMALLEST_SIZE, LARGEST_SIZE = 1.0, 12.0
FEWEST_FAULTY_STEPS = 3


@dataclass(frozen=True, eq=False)
class InjectedRollout:
    """`onset` is the first live step that was changed, and `series` the rows that were."""

    rollout: Rollout
    onset: int
    kind: str
    series: tuple[int, ...]


def _shape(kind: str, steps: int, rng: np.random.Generator) -> Floats:
    if kind == "ramp":
        return np.linspace(0, 1.5, steps + 1)[1:]
    if kind == "spikes":
        shape = np.zeros(steps)
        shape[:2] = 1
        shape[2:] = rng.random(max(steps - 2, 0)) < rng.uniform(0, 0.5)
        return shape * rng.uniform(0.7, 1.5, steps)
    if kind == "variance":
        return rng.standard_normal(steps)
    return np.ones(steps)


def _unit(base: Floats, rng: np.random.Generator) -> float:
    """The size of a change that is just past usual, or 0 for a series that was always 0."""
    spread = max(3 * base[usual.SHIFT], base[usual.DEVIATION])
    wide = max(base[usual.HIGH] - base[usual.LOW], spread)
    return float(
        max(
            spread * (wide / spread) ** rng.random() if spread else 0.0,
            0.01 * abs(base[usual.MEDIAN]),
        )
    )


def inject(
    rollout: Rollout, rng: np.random.Generator, extractor: Extractor | None = None
) -> InjectedRollout | None:
    """One fault, sized by each series' own history and turned in its bad direction.

    An extractor that was opened on this rollout saves the work of opening one, and supplies the
    user's rules. The result is None where no series can carry a fault.
    """
    if extractor is None:
        spec = FeatureSpec(step_seconds=rollout.step_seconds, families=("relative",))
        extractor = Extractor(spec, rollout, DecisionSettings())
    roles, table = extractor.roles, extractor.baseline.table
    steps = min(rollout.live.shape[1], extractor.horizon)
    present = np.isfinite(measure(rollout.live, roles)[:, :steps]).sum(axis=1)
    usable = (table[:, usual.COUNT] > 0) & (roles.bad_up | roles.bad_down) & (present > 1)
    # A series that never moved seldom does in a real fault either, unless it counts errors.
    moving = usable & ((table[:, usual.DEVIATION] > 0) | (roles.bad_up != roles.bad_down))
    candidates = np.flatnonzero(moving if moving.any() else usable)
    if len(candidates) == 0:
        return None
    kind = str(rng.choice(list(KINDS), p=list(KINDS.values())))
    onset = int(rng.integers(max(steps - FEWEST_FAULTY_STEPS, 0) + 1))
    count = int((max(len(candidates) * 0.6, 1) + 1) ** rng.random())
    rows = np.sort(rng.choice(candidates, count, replace=False))
    live = np.array(rollout.live, np.float64)
    shape = _shape(kind, live.shape[1] - onset, rng)
    size = SMALLEST_SIZE * (LARGEST_SIZE / SMALLEST_SIZE) ** rng.random()
    for row in rows:
        rises = roles.bad_up[row] and (not roles.bad_down[row] or rng.random() < 0.75)
        change = shape * size * rng.uniform(0.6, 1.6) * (_unit(table[row], rng) or 1.0)
        if kind == "dropout":
            live[row, onset:] = np.nan
        elif roles.counter[row]:
            live[row, onset:] += np.cumsum(np.abs(change))
        else:
            changed = live[row, onset:] + (change if rises else -change)
            live[row, onset:] = np.maximum(changed, 0) if table[row, usual.LOWEST] >= 0 else changed
    return InjectedRollout(replace(rollout, live=live), onset, kind, tuple(map(int, rows)))
