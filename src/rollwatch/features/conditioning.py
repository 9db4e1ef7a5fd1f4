"""Makes live values comparable with their history, before any featurizer sees them.

Counters become increases, what the control shows too is taken out, and the noise of thin
traffic is shrunk or set aside.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.features.baseline import COUNT, HIGH, LAST, LEVEL, LOW, Baseline
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.counters import increases
from rollwatch.numerics.kernels import lean_kernel

# Squares of larger values overflow, and no metric means anything by them.
LARGEST = 1e100
CONTROL_STEPS = 3
# An outage never hits two groups of pods exactly alike.
CONTROL_SLACK = 2.0
FULL_TRAFFIC = 0.8


class State(IntEnum):
    """What one service offered at one step."""

    EMPTY = 0
    WARMING_UP = 1
    TOO_THIN = 2
    JUDGED = 3


# For the kernels, which compile much faster with plain numbers.
WARMING_UP, TOO_THIN, JUDGED = State.WARMING_UP.value, State.TOO_THIN.value, State.JUDGED.value


@dataclass(frozen=True, eq=False)
class Conditioned:
    """`measured` keeps each series' own units, and `values` is what the featurizers get.

    `states` is services by steps.
    """

    measured: Floats
    values: Floats
    states: NDArray[np.int8]


def measure(values: Floats, roles: Roles) -> Floats:
    """Values with infinities as gaps, absent counts as zeros, counters as increases, sums as means.

    A counter's first point has no increase, since new pods start a count of their own.
    """
    measured = np.array(values, np.float64, order="C")
    if np.count_nonzero(measured > LARGEST) or np.count_nonzero(measured < -LARGEST):
        np.clip(measured, -LARGEST, LARGEST, out=measured)
        measured[np.isinf(values)] = np.nan
    sparse = roles.absent_means_zero & ~roles.counter
    for owner in set(roles.service[sparse].tolist()):
        # Absence is a zero only while the service is heard from: silence is never health.
        own = roles.service == owner
        for alike in (own & ~roles.from_logs, own & roles.from_logs):
            heard = np.isfinite(values[alike]).any(axis=0)
            measured[(alike & sparse)[:, None] & heard & np.isnan(measured)] = 0
    for row in roles.counter.nonzero()[0]:
        measured[row] = increases(measured[row])
    for row in (roles.families.divisor >= 0).nonzero()[0]:
        count = measured[roles.families.divisor[row]]
        measured[row] /= np.where(count > 0, count, np.nan)
    return measured


@lean_kernel
def _discount_control(values: Floats, control: Floats, table: Floats) -> None:
    for row in range(len(values)):
        level = table[row, LEVEL]
        for step in range(values.shape[1]):
            change, explained = values[row, step] - level, 0.0
            for earlier in range(step + 1 - CONTROL_STEPS, step + 1):
                stable = control[row, earlier] if earlier >= 0 else np.nan
                if (stable - level) * change > 0:
                    unusual = (stable < table[row, LOW]) | (stable > table[row, HIGH])
                    size = abs(stable - level) * (CONTROL_SLACK if unusual else 1.0)
                    explained = size if size > explained else explained
            if explained > 0:
                left = abs(change) - explained if abs(change) > explained else 0.0
                values[row, step] = level + (left if change > 0 else -left)


class Traffic(NamedTuple):
    """For each service."""

    row: Integers
    """The series that counts its requests, or -1."""
    requests_per_unit: Floats
    declared: Flags
    thin_below: Floats
    warmup_steps: Integers


@lean_kernel
def _find_thin(
    measured: Floats, table: Floats, traffic: Traffic, states: NDArray[np.int8], noise: Floats
) -> None:
    for owner in range(len(states)):
        source = traffic.row[owner]
        if source >= 0:
            unit, floor = traffic.requests_per_unit[owner], traffic.thin_below[owner]
            before, usual = table[source, LAST] * unit, table[source, LEVEL] * unit
            for step in range(states.shape[1]):
                requests = measured[source, step] * unit
                # A name alone does not prove the unit, and a wrong unit must not stop all judging.
                counted = abs(requests - np.rint(requests)) <= 1e-6 * requests
                counted &= (requests == 0) | (abs(before - np.rint(before)) <= 1e-6 * before)
                collapsed = (usual >= floor) & (requests < usual / 2)
                if (requests < floor) & (traffic.declared[owner] | counted | collapsed):
                    states[owner, step] = TOO_THIN
                if (requests > 0) & (requests < FULL_TRAFFIC * usual):
                    noise[owner, step] = math.sqrt(FULL_TRAFFIC * usual / requests)
                before = before if math.isnan(requests) else requests
        for step in range(states.shape[1]):
            if step < traffic.warmup_steps[owner]:
                states[owner, step] = WARMING_UP


@lean_kernel
def _weigh(
    values: Floats,
    table: Floats,
    service: Integers,
    on_requests: Flags,
    traffic_rows: Integers,
    states: NDArray[np.int8],
    noise: Floats,
) -> None:
    for row in range(len(values)):
        owner, level = service[row], table[row, LEVEL]
        can_show_harm = (table[row, COUNT] > 0) & (row != traffic_rows[owner])
        for step in range(values.shape[1]):
            value, state = values[row, step], states[owner, step]
            # Another service may be judged at this step, and this one must not sway that.
            if (state == WARMING_UP) | (state == TOO_THIN):
                values[row, step] = level
                continue
            if can_show_harm and not math.isnan(value):
                states[owner, step] = JUDGED
            if on_requests[row] & (noise[owner, step] > 1):
                values[row, step] = level + (value - level) / noise[owner, step]


class Conditioner:
    """Causal: a step's result never depends on a later step."""

    def __init__(self, roles: Roles, baseline: Baseline, step_seconds: int) -> None:
        self._roles, self._table = roles, baseline.table
        self.traffic = rows = roles.volume_row[: len(roles.services)]
        self._traffic = Traffic(
            rows,
            roles.per_step(step_seconds)[rows],
            roles.declared[rows],
            roles.thin_below(),
            roles.per_service("warmup_steps", np.int64),
        )

    def apply(self, live: Floats, control: Floats | None) -> Conditioned:
        roles = self._roles
        measured = measure(live, roles)
        values = measured.copy()
        if control is not None:
            _discount_control(values, measure(control, roles), self._table)
        states = np.zeros((len(self.traffic), values.shape[1]), np.int8)
        _find_thin(measured, self._table, self._traffic, states, noise := np.ones(states.shape))
        _weigh(values, self._table, roles.service, roles.on_requests, self.traffic, states, noise)
        return Conditioned(measured, values, states)
