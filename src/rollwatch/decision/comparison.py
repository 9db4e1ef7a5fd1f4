"""The new pods beside the stable pods and beside what is usual, step by step.

It is causal: a step's entries never depend on a later step. So only what changed is redone.
"""

from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers, Rollout
from rollwatch.decision.launches import usual_launch
from rollwatch.decision.sides import Records, sides_of, to_scale, traffic_rows
from rollwatch.decision.yardstick import RECENT, Yardstick, level_of
from rollwatch.features.conditioning import measure
from rollwatch.features.extractor import history_of
from rollwatch.features.roles import Roles
from rollwatch.numerics.kernels import kernel

STABLE_STEPS = 5
# With stable pods beside them and no volume to go by, the new pods may have as little as this.
SMALLEST_CANARY = 0.05

LOAD = np.dtype(
    [(name, np.float64) for name in ("requests", "stable_requests", "stable_volume", "so_far")]
    + [(name, np.bool_) for name in ("heard", "stable_heard", "restarted", "skipped", "thin")],
    align=True,
)
"""One service at one step. `skipped` is the user's warm-up, and `thin` under their min_requests."""
CELL = np.dtype(
    [(name, np.float32) for name in ("new", "stable", "usual", "excess", "share")]
    + [("age", np.int32), ("beyond", np.bool_)],
    align=True,
)
"""One side at one step. `excess` is over both `stable` and `usual`, and `beyond` says that it is
past the tolerance, the floor and the objective. `share` is the volume against the usual one, and
`age` counts the steps with a value since the pods started, or started again."""


@kernel
def _first_change(old: Floats, new: Floats) -> int:
    same = min(old.shape[1], new.shape[1])
    for row in range(len(new)):
        for step in range(same):
            before, after = old[row, step], new[row, step]
            if before != after and not (np.isnan(before) and np.isnan(after)):
                same = step
                break
    return same


@kernel
def _loads(
    new: Floats,
    stable: Floats,
    service: Integers,
    crashes: Flags,
    plan: Floats,
    since: int,
    out: Records,
) -> Floats:
    """Returns the volumes that counts are divided by: the newest that is known."""
    volumes = np.full((2, len(plan), new.shape[1] - since), np.nan)
    for step in range(since, new.shape[1]):
        for owner in range(len(plan)):
            traffic, per_step, usual, warmup, least = plan[owner]
            load = out[step, owner]
            load.requests = new[int(traffic), step] * per_step if traffic >= 0 else np.nan
            load.stable_requests = stable[int(traffic), step] * per_step if traffic >= 0 else np.nan
            load.heard = load.stable_heard = load.restarted = False
            load.skipped, load.thin = step < warmup, load.requests < least
            volumes[0, owner, step - since] = usual if np.isnan(load.requests) else load.requests
            # Stable pods that send no volume have the rest of the usual one, or as much again.
            rest = np.fmax(usual - load.requests, load.requests)
            load.stable_volume = rest if np.isnan(load.stable_requests) else load.stable_requests
            volumes[1, owner, step - since] = load.stable_volume
            load.so_far = (out[step - 1, owner].so_far if step else 0) + np.fmax(load.requests, 0.0)
        for row, owner in enumerate(service):
            load = out[step, owner]
            load.heard |= not np.isnan(new[row, step])
            load.stable_heard |= not np.isnan(stable[row, step])
            load.restarted |= crashes[row] and new[row, step] > 0
    return volumes


@kernel
def _stable_level(cells: Records, index: int, step: int, noise: float) -> float:
    """The stable pods' mean of late, or this step's value where that is plainly worse."""
    total, count = 0.0, 0
    for earlier in range(max(step + 1 - STABLE_STEPS, 0), step + 1):
        if not np.isnan(cells[earlier, index].stable):
            total, count = total + cells[earlier, index].stable, count + 1
    now = cells[step, index].stable
    return np.nan if count == 0 else now if now > total / count + 2 * noise else total / count


@kernel
def _compare(
    new: Floats,
    stable: Floats,
    measured: Floats,
    loads: Records,
    sides: Records,
    usuals: Records,
    cycle: Floats,
    cycle_rows: Integers,
    bin_steps: int,
    since: int,
    cells: Records,
) -> None:
    for index, side in enumerate(sides):
        usual = usuals[index]
        for step in range(since, since + new.shape[1]):
            cell, load = cells[step, index], loads[step, side.service]
            skipped = load.skipped or (load.thin and side.on_requests)
            cell.new, cell.stable = (
                np.nan if skipped else new[index, step - since],
                stable[index, step - since],
            )
            share = load.requests / usual.traffic
            if load.stable_heard and not share >= 0:
                share = load.requests / (load.requests + load.stable_requests)
                share = share if share >= 0 else SMALLEST_CANARY
            cell.share = share
            expected = usual.level
            if side.load_power and load.requests > usual.knee > 0:
                expected += side.load_power * np.log(load.requests / usual.knee)
            if usual.follows >= 0:
                moved = new[usual.follows, step - since] - usuals[usual.follows].level
                expected += np.fmax(side.sign * moved, 0.0)
            if cycle_rows[index] >= 0:
                expected = np.fmax(
                    expected, cycle[cycle_rows[index], step // bin_steps % cycle.shape[1]]
                )
            reference = np.fmax(expected, _stable_level(cells, index, step, usual.fast))
            if side.is_sum and share < 1:
                # A sum over fewer pods is smaller.
                reference -= np.log(max(share, 1e-3))
            cell.usual, cell.excess = expected, cell.new - np.float32(reference)
            age = cells[step - 1, index].age if step and not load.restarted else 0
            cell.age = age + (not np.isnan(cell.new))
            allowed = side.tolerance
            if side.is_share:
                allowed = max(allowed, side.relative * reference)
            change = cell.excess / side.factor * (load.requests if side.per_request else 1.0)
            if not side.linear:
                change = abs(np.exp(side.sign * cell.new) - np.exp(side.sign * reference))
            within_objective = side.sign * (measured[side.row, step] - side.objective) <= 0
            cell.beyond = cell.excess > allowed and not change < side.floor and not within_objective


class Past(NamedTuple):
    """A rollout's history, which is only held while its session is opened."""

    sent: Floats
    measured: Floats
    volumes: Floats
    """Services by steps: the requests in each."""
    traffic: Integers

    @classmethod
    def of(cls, rollout: Rollout, roles: Roles) -> "Past":
        measured = measure(sent := history_of(rollout), roles)
        traffic = traffic_rows(roles, measured)
        volumes = np.full((len(traffic), sent.shape[1]), np.nan)
        for owner in np.flatnonzero(traffic >= 0):
            per_step = roles.meanings[traffic[owner]].per_step(rollout.step_seconds)
            volumes[owner] = measured[traffic[owner]] * per_step
        return cls(sent, measured, volumes, traffic)

    def has_unit(self, roles: Roles) -> Flags:
        """Whether each volume surely counts requests. A name alone does not prove the unit."""
        lately = self.volumes[:, -RECENT:]
        whole = ~(np.abs(lately - np.rint(lately)) > 1e-6 * lately).any(axis=1)
        ample = level_of(self.volumes, 0) >= 2 * roles.thin_below()
        return np.asarray(whole | ample | np.append(roles.declared, False)[self.traffic])


class Comparison:
    """`new` and `stable` are series by steps in their own units, with counters as increases.

    `loads` is steps by services, and `cells` steps by sides. Both may have spare rows at the end.
    """

    def __init__(self, rollout: Rollout, roles: Roles, past: Past, by_model: Flags) -> None:
        self.roles, self.step_seconds = roles, rollout.step_seconds
        self.launch_steps = usual_launch(rollout.step_seconds)
        _, history, volumes, self.traffic = past
        self.per_step = np.array([one.per_step(self.step_seconds) for one in roles.meanings], float)
        self.sides = sides_of(roles, history, self.traffic, self.step_seconds, by_model)
        starts = np.array(rollout.launches, np.int64) - rollout.first_slot + history.shape[1]
        self.yardstick = Yardstick.of(
            history, volumes, roles, self.sides, self.step_seconds, starts
        )
        self.usual = self.yardstick.usual
        self.usual_requests = level_of(volumes, 0)
        self.thin_below = np.where(past.has_unit(roles), roles.thin_below(), np.finfo(float).tiny)
        self.thin_below[roles.thin_below() == 0] = 0
        self._crashes = roles.of_kind("crashes")
        self._plan = np.column_stack(
            [
                self.traffic,
                np.append(self.per_step, np.nan)[self.traffic],
                self.usual_requests,
                roles.per_service("warmup_steps", float),
                self.thin_below * [one.min_requests is not None for one in roles.policies],
            ]
        ).reshape(-1, 5)
        nothing: Floats = np.empty((len(roles.series), 0))
        self.sent = self.new = self.stable = nothing
        self.control: Floats | None = None
        self.excused: Flags | None = None
        self.loads = np.zeros((0, len(roles.services)), LOAD)
        self.cells = np.zeros((0, len(self.sides)), CELL)
        self.steps = 0

    def update(self, live: Floats, control: Floats | None, excused: Flags | None = None) -> int:
        """Takes all values so far, and returns the first step that has changed.

        The values that `excused` marks are not compared, though they still count as heard.
        """
        roles, yardstick, self.steps = self.roles, self.yardstick, live.shape[1]
        new = measure(live, roles)
        stable = np.full(new.shape, np.nan) if control is None else measure(control, roles)
        sent = np.array(live, np.float64, order="C")
        since = _first_change(self.sent, sent)
        if not (control is None and self.control is None):
            since = min(since, _first_change(self.stable, stable))
        for marked in (self.excused, excused):
            if marked is not None and marked.any():
                since = min(since, int(marked.any(axis=0).argmax()))
        self.sent, self.new, self.stable = sent, new, stable
        self.control, self.excused = control, excused
        self.loads, self.cells = grown(self.loads, self.steps), grown(self.cells, self.steps)
        volumes = _loads(new, stable, roles.service, self._crashes, self._plan, since, self.loads)
        compared = new if excused is None else np.where(excused, np.nan, new)
        _compare(
            to_scale(compared[:, since:], volumes[0], self.sides),
            to_scale(stable[:, since:], volumes[1], self.sides),
            new,
            self.loads,
            self.sides,
            self.usual,
            yardstick.cycle,
            yardstick.cycle_rows,
            yardstick.bin_steps,
            since,
            self.cells,
        )
        return since


def grown(rows: Records, steps: int) -> Records:
    """An array with room for this many steps, which keeps what it held."""
    if steps <= len(rows):
        return rows
    larger = np.zeros((max(steps + steps // 4, 16), *rows.shape[1:]), rows.dtype)
    larger[: len(rows)] = rows
    return larger
