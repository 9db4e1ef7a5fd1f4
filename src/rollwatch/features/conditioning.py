"""Makes live values comparable with their history, before any featurizer sees them.

Counters become increases, what the control shows too is taken out, and the noise of thin
traffic is shrunk or set aside.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.features.baseline import COUNT, HIGH, LAST, LEVEL, LOW, Baseline
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.counters import increases
from rollwatch.numerics.kernels import kernel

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
    measured = np.minimum(values, LARGEST, dtype=np.float64, order="C")
    np.maximum(measured, -LARGEST, out=measured)
    measured[np.isinf(values)] = np.nan
    sparse = roles.absent_means_zero & ~roles.counter
    for owner in np.unique(roles.service[sparse]):
        # Absence is a zero only while the service is heard from: silence is never health.
        own = roles.service == owner
        for alike in (own & ~roles.from_logs, own & roles.from_logs):
            heard = np.isfinite(values[alike]).any(axis=0)
            measured[(alike & sparse)[:, None] & heard & np.isnan(measured)] = 0
    for row in np.flatnonzero(roles.counter):
        measured[row] = increases(measured[row])
    for row in np.flatnonzero(roles.families.divisor >= 0):
        count = measured[roles.families.divisor[row]]
        measured[row] /= np.where(count > 0, count, np.nan)
    return measured


@kernel
def _discount_control(values: Floats, control: Floats, table: Floats) -> None:
    for row in range(len(values)):
        level = table[row, LEVEL]
        for step in range(values.shape[1]):
            change = values[row, step] - level
            explained = 0.0
            for stable in control[row, max(step + 1 - CONTROL_STEPS, 0) : step + 1]:
                if (stable - level) * change > 0:
                    unusual = stable < table[row, LOW] or stable > table[row, HIGH]
                    explained = max(
                        explained, abs(stable - level) * (CONTROL_SLACK if unusual else 1)
                    )
            if explained > 0:
                values[row, step] = level + np.sign(change) * max(abs(change) - explained, 0.0)


@kernel
def _is_whole(requests: float) -> bool:
    return abs(requests - np.rint(requests)) <= 1e-6 * requests


@kernel
def _too_thin(requests: float, before: float, usual: float, floor: float, declared: bool) -> bool:
    """A name alone does not prove the unit, and a wrong unit must not stop all judging."""
    counted = requests == 0 or (_is_whole(requests) and _is_whole(before))
    collapsed = usual >= floor and requests < usual / 2
    return requests < floor and (declared or counted or collapsed)


@kernel
def _weigh_traffic(
    values: Floats,
    measured: Floats,
    table: Floats,
    service: Integers,
    on_requests: Flags,
    traffic: Integers,
    requests_per_unit: Floats,
    declared: Flags,
    floors: Floats,
    warmups: Integers,
) -> NDArray[np.int8]:
    states = np.zeros((len(traffic), values.shape[1]), np.int8)
    noise = np.ones(states.shape)
    for row in range(len(values)):
        if table[row, COUNT] > 0 and row != traffic[service[row]]:
            for step in range(values.shape[1]):
                if not np.isnan(values[row, step]):
                    states[service[row], step] = State.JUDGED.value
    for owner, source in enumerate(traffic):
        if source >= 0:
            unit = requests_per_unit[source]
            before, usual = table[source, LAST] * unit, table[source, LEVEL] * unit
            for step, requests in enumerate(measured[source] * unit):
                if _too_thin(requests, before, usual, floors[owner], declared[source]):
                    states[owner, step] = State.TOO_THIN.value
                if 0 < requests < FULL_TRAFFIC * usual:
                    noise[owner, step] = np.sqrt(FULL_TRAFFIC * usual / requests)
                before = before if np.isnan(requests) else requests
        states[owner, : warmups[owner]] = State.WARMING_UP.value
    for row, owner in enumerate(service):
        level = table[row, LEVEL]
        for step in range(values.shape[1]):
            # Another service may be judged at this step, and this one must not sway that.
            if State.EMPTY.value < states[owner, step] < State.JUDGED.value:
                values[row, step] = level
            elif on_requests[row] and noise[owner, step] > 1:
                values[row, step] = level + (values[row, step] - level) / noise[owner, step]
    return states


class Conditioner:
    """Causal: a step's result never depends on a later step."""

    def __init__(self, roles: Roles, baseline: Baseline, step_seconds: int) -> None:
        self._roles, self._table = roles, baseline.table
        self._requests_per_unit = roles.per_step(step_seconds)
        self._warmups = roles.per_service("warmup_steps", np.int64)
        self._floors = roles.thin_below()
        self.traffic = roles.volume_row[: len(roles.services)]

    def apply(self, live: Floats, control: Floats | None) -> Conditioned:
        roles = self._roles
        measured = measure(live, roles)
        values = measured.copy()
        if control is not None:
            _discount_control(values, measure(control, roles), self._table)
        states = _weigh_traffic(
            values,
            measured,
            self._table,
            roles.service,
            roles.on_requests,
            self.traffic,
            self._requests_per_unit,
            roles.declared,
            self._floors,
            self._warmups,
        )
        return Conditioned(measured, values, states)
