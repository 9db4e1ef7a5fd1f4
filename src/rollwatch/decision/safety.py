"""Rules that hold whatever a model has learned: hard limits, gross faults and silence."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from rollwatch.data.records import Floats, SeriesKey
from rollwatch.decision.assessment import Finding
from rollwatch.features.baseline import (
    COUNT,
    HIGH,
    JUMP,
    LAST_GAP,
    LEVEL,
    LONGEST_GAP,
    LOW,
    MEDIAN,
    RARE_HIGH,
    RARE_LOW,
)
from rollwatch.features.compiling import kernel
from rollwatch.features.conditioning import State
from rollwatch.features.extractor import Extractor
from rollwatch.features.roles import Flags, Kind
from rollwatch.features.signals import Steps

# With less history, nobody can say what is gross.
FEWEST_HISTORY_POINTS = 240
GROSS_FACTOR = 3.0
GROSS_POINTS, GROSS_WINDOW = 4, 12
SWING_FACTOR = 1.2
SWING_POINTS = 7
LATE_POINTS = 10
SILENT_STEPS = 3


class Breach(IntEnum):
    NONE = 0
    LIMIT = 1
    GROSS = 2
    SWINGS = 3
    SILENCE = 4
    NO_TRAFFIC = 5


@kernel
def _gross_lines(base: Floats, kind: int, up: bool, down: bool) -> tuple[float, float]:
    """Three times as far from the median as one point in a thousand of the history."""
    median = base[MEDIAN]
    below = median - GROSS_FACTOR * (median - base[RARE_LOW])
    above = median + GROSS_FACTOR * (base[RARE_HIGH] - median)
    if kind == Kind.SUCCESS.value:
        below = min(below, 0.99 * median)
    else:
        below = min(below, median - abs(median) * (1 - 1 / GROSS_FACTOR))
        above = max(above, median + abs(median) * (GROSS_FACTOR - 1))
    return (below if down else -np.inf), (above if up else np.inf)


@kernel
def _breaches(
    measured: Floats,
    values: Floats,
    states: NDArray[np.int8],
    table: Floats,
    service: Steps,
    kind: Steps,
    up: Flags,
    down: Flags,
    on_requests: Flags,
    limits: Floats,
    in_a_row: Steps,
    silent_after: Steps,
    silence_is_fault: Flags,
    thin_is_fault: Flags,
    horizon_end: int,
) -> tuple[NDArray[np.int8], Steps]:
    """Each series' breach at each step, and for how many steps it has been silent at the end."""
    steps = values.shape[1]
    out = np.zeros(values.shape, np.int8)
    silences = np.zeros(len(values), np.int64)
    far, swung = np.zeros((2, steps + 1), np.int64)
    heard = np.zeros(steps, np.bool_)
    for step in range(steps):
        heard[step] = states[:, step].max() >= State.MAYBE_THIN.value
    for row in range(len(values)):
        base, own_states = table[row], states[service[row]]
        known = base[COUNT] >= FEWEST_HISTORY_POINTS
        symptom = on_requests[row] or kind[row] == Kind.CRASHES.value
        below, above = _gross_lines(base, kind[row], up[row], down[row])
        over = thin = silent = 0
        previous = np.nan
        for step in range(steps):
            state, raw = own_states[step], measured[row, step]
            is_thin = State.TOO_THIN.value <= state <= State.MAYBE_THIN.value
            counts = state != State.WARMING_UP.value and not (is_thin and on_requests[row])
            value = raw if state == State.TOO_THIN.value else values[row, step]
            counts = counts and not np.isnan(raw)
            counts_as_gross = counts and known and not (is_thin and kind[row] == Kind.UNKNOWN.value)
            is_far = counts_as_gross and (value < below or value > above)
            jumped = abs(value - previous) > max(
                SWING_FACTOR * base[JUMP], 0.01 * abs(base[MEDIAN])
            )
            # Only a swing with one end on the bad side of the usual level counts.
            jumped = jumped and max(value, previous) > base[LEVEL] + base[JUMP]
            far[step + 1] = far[step] + is_far
            swung[step + 1] = swung[step] + (counts_as_gross and jumped and up[row])
            if counts:
                previous = value
                over = over + 1 if raw < limits[0, row] or raw > limits[1, row] else 0
            if not np.isnan(raw):
                silent = 0
            elif heard[step] and (state == State.JUDGED.value or state == State.EMPTY.value):
                silent += 1
            thin = thin + 1 if is_thin else 0 if state == State.JUDGED.value else thin
            oldest = max(step + 1 - GROSS_WINDOW, 0)
            needed = GROSS_POINTS if symptom else LATE_POINTS
            if counts and over >= in_a_row[row]:
                out[row, step] = Breach.LIMIT.value
            elif (
                is_far
                and far[step + 1] - far[oldest] >= max(needed, min(in_a_row[row], GROSS_WINDOW))
                and (symptom or step >= horizon_end)
            ):
                out[row, step] = Breach.GROSS.value
            elif (
                kind[row] == Kind.LATENCY.value and swung[step + 1] - swung[oldest] >= SWING_POINTS
            ):
                out[row, step] = Breach.SWINGS.value
            elif silence_is_fault[row] and silent >= silent_after[row]:
                out[row, step] = Breach.SILENCE.value
            elif thin_is_fault[row] and is_thin and thin >= SILENT_STEPS:
                out[row, step] = Breach.NO_TRAFFIC.value
        silences[row] = silent
    return out, silences


class SafetyRules:
    """Causal, like the features: a breach at one step depends on no later step."""

    def __init__(self, extractor: Extractor) -> None:
        self._extractor = extractor
        roles, table = extractor.roles, extractor.baseline.table
        self._limits = np.array([roles.lowest, roles.highest])
        self._in_a_row = roles.per_service("steps_in_a_row", np.int64)[roles.service]
        vanished = roles.per_service("vanished", object)[roles.service]
        # Only a series that was reporting steadily up to the start can be missed.
        expected = (table[:, LAST_GAP] < SILENT_STEPS) & (vanished != "judge")
        expected &= roles.bad_up | roles.bad_down | (roles.kind == Kind.TRAFFIC)
        patience = np.maximum(np.nan_to_num(table[:, LONGEST_GAP]) * 2 + 1, SILENT_STEPS)
        self._silent_after = np.where(expected, patience, np.iinfo(np.int32).max).astype(np.int64)
        self._silence_is_fault = vanished == "rollback"
        self._thin_is_fault = np.zeros(len(table), bool)
        for policy, row in zip(roles.policies, extractor.conditioner.traffic, strict=True):
            if row >= 0:
                self._thin_is_fault[row] = policy.no_traffic == "rollback"
        self.breaches = np.zeros((len(table), 0), np.int8)
        self._silences = np.zeros(len(table), np.int64)

    def update(self, horizon_end: int) -> None:
        roles, now = self._extractor.roles, self._extractor.conditioned
        self.breaches, self._silences = _breaches(
            now.measured,
            now.values,
            now.states,
            self._extractor.baseline.table,
            roles.service,
            roles.kind,
            roles.bad_up,
            roles.bad_down,
            roles.on_requests,
            self._limits,
            self._in_a_row,
            self._silent_after,
            self._silence_is_fault,
            self._thin_is_fault,
            horizon_end,
        )

    def fired_at(self, step: int) -> list[Finding]:
        return [self._finding(int(row), step) for row in np.flatnonzero(self.breaches[:, step])]

    def vanished(self) -> list[Finding]:
        """Series that are silent now, while others go on."""
        last = self.breaches.shape[1] - 1
        rows = np.flatnonzero(self._silences >= self._silent_after)
        return [self._silence(int(row), last) for row in rows]

    def _name(self, row: int) -> str:
        key: SeriesKey = self._extractor.signals.series[row]
        return f"{key.service} {key.metric}"

    def _silence(self, row: int, step: int) -> Finding:
        heard = np.flatnonzero(np.isfinite(self._extractor.conditioned.measured[row, : step + 1]))
        since = int(heard[-1]) + 1 if len(heard) else 0
        text = f"{self._name(row)} has sent nothing for {step + 1 - since} steps"
        return Finding(row, "vanished", since, f"{text}, while other series go on")

    def _finding(self, row: int, step: int) -> Finding:
        breach, name = Breach(self.breaches[row, step]), self._name(row)
        values = self._extractor.conditioned.measured[row]
        base, value = self._extractor.baseline.table[row], values[step]
        if breach == Breach.SILENCE:
            return self._silence(row, step)
        if breach == Breach.NO_TRAFFIC:
            text = f"{name} is {value:.4g}: too little traffic for {SILENT_STEPS} steps"
            return Finding(row, "no_traffic", step + 1 - SILENT_STEPS, text)
        if breach == Breach.LIMIT:
            lowest, highest = self._limits[:, row]
            side, limit = ("above", highest) if value > highest else ("below", lowest)
            text = f"{name} is {value:.4g}, {side} its hard limit of {limit:.4g}"
            return Finding(row, "limit", step + 1 - int(self._in_a_row[row]), text)
        oldest = max(step + 1 - GROSS_WINDOW, 0)
        window = values[oldest : step + 1]
        since = oldest + int(np.argmax((window < base[LOW]) | (window > base[HIGH])))
        if breach == Breach.SWINGS:
            text = f"{name} swings between {np.nanmin(window):.4g} and {np.nanmax(window):.4g}"
        else:
            text = f"{name} is {value:.4g}, far outside its history again and again"
        return Finding(row, "gross", since, f"{text} (usually {base[LOW]:.4g} to {base[HIGH]:.4g})")
