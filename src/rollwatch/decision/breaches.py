"""The safety rules' kernels. Each is causal: a breach at one step depends on no later step."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.features.baseline import COUNT, JUMP, LEVEL, MEDIAN, RARE_HIGH, RARE_LOW
from rollwatch.features.conditioning import State
from rollwatch.features.roles import Kind
from rollwatch.numerics.kernels import kernel

Codes = NDArray[np.int8]

# With less history, nobody can say what is gross.
FEWEST_HISTORY_POINTS = 240
WINDOW = 12
GROSS_FACTOR = 3.0
# How many steps of the window must be gross: for what users feel, and for any other metric.
SYMPTOM_POINTS, OTHER_POINTS = 4, 10
SWING_FACTOR, SWINGS = 1.2, 3
SILENT_STEPS = 3


class Breach(IntEnum):
    NONE = 0
    LIMIT = 1
    GROSS = 2
    SWINGS = 3
    SILENCE = 4
    NO_TRAFFIC = 5


@kernel
def _limit(values: Floats, lowest: float, highest: float, in_a_row: int, out: Codes) -> None:
    run = 0
    for step, value in enumerate(values):
        if not np.isnan(value):
            run = run + 1 if value < lowest or value > highest else 0
            if run >= in_a_row:
                out[step] = Breach.LIMIT.value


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
def _gross(values: Floats, lines: tuple[float, float], needed: int, first: int, out: Codes) -> None:
    below, above = lines
    count = 0
    for step, value in enumerate(values):
        if step >= WINDOW:
            count -= values[step - WINDOW] < below or values[step - WINDOW] > above
        if value < below or value > above:
            count += 1
            if count >= needed and step >= first:
                out[step] = Breach.GROSS.value


@kernel
def _swings(values: Floats, base: Floats, out: Codes) -> None:
    """Large rises and large falls, again and again, that reach above the usual level."""
    large = max(SWING_FACTOR * base[JUMP], 0.01 * abs(base[MEDIAN]))
    for step in range(2 * SWINGS, len(values)):
        rises = falls = highs = 0
        for index in range(max(step + 1 - WINDOW, 1), step + 1):
            rises += values[index] - values[index - 1] > large
            falls += values[index - 1] - values[index] > large
            highs += values[index] > base[LEVEL] + large / 2
        if min(rises, falls, highs) >= SWINGS:
            out[step] = Breach.SWINGS.value


@kernel
def _no_traffic(states: Codes, out: Codes) -> None:
    run = 0
    for step, state in enumerate(states):
        if state != State.EMPTY.value:
            run = run + 1 if state == State.TOO_THIN.value else 0
            if run >= SILENT_STEPS:
                out[step] = Breach.NO_TRAFFIC.value


@kernel
def _silence(measured: Floats, states: Codes, others: Flags, fault_after: int, out: Codes) -> int:
    """For how many steps, at the end, the series has said nothing while others were judged."""
    run = 0
    for step, state in enumerate(states):
        if not np.isnan(measured[step]):
            run = 0
        elif others[step] and (state == State.JUDGED.value or state == State.EMPTY.value):
            run += 1
        if run >= fault_after:
            out[step] = Breach.SILENCE.value
    return run


@kernel
def find_breaches(
    measured: Floats,
    values: Floats,
    states: Codes,
    table: Floats,
    service: Integers,
    kinds: Integers,
    up: Flags,
    down: Flags,
    on_requests: Flags,
    limits: Floats,
    in_a_row: Integers,
    silence_is_fault_after: Integers,
    thin_is_fault: Flags,
    horizon_end: int,
) -> tuple[Codes, Integers]:
    """Each series' breach at each step, and for how many steps it has been silent at the end."""
    out = np.zeros(values.shape, np.int8)
    silences = np.zeros(len(values), np.int64)
    judged = (states == State.JUDGED.value).sum(axis=0) > 0
    for_limits, for_gross = np.empty(len(judged)), np.empty(len(judged))
    for row, kind in enumerate(kinds):
        own, found, base = states[service[row]], out[row], table[row]
        for step, state in enumerate(own):
            for_limits[step], for_gross[step] = measured[row, step], values[row, step]
            thin = state == State.TOO_THIN.value
            if state == State.WARMING_UP.value or (thin and on_requests[row]):
                for_limits[step] = for_gross[step] = np.nan
            elif thin:
                # Crashes and load mean something without traffic. An unknown metric may not.
                for_gross[step] = np.nan if kind == Kind.UNKNOWN.value else measured[row, step]
        silences[row] = _silence(measured[row], own, judged, silence_is_fault_after[row], found)
        if thin_is_fault[row]:
            _no_traffic(own, found)
        if base[COUNT] >= FEWEST_HISTORY_POINTS:
            if kind == Kind.LATENCY.value and up[row]:
                _swings(for_gross, base, found)
            symptom = on_requests[row] or kind == Kind.CRASHES.value
            needed = max(SYMPTOM_POINTS if symptom else OTHER_POINTS, min(in_a_row[row], WINDOW))
            lines = _gross_lines(base, kind, up[row], down[row])
            _gross(for_gross, lines, needed, 0 if symptom else horizon_end, found)
        _limit(for_limits, limits[0, row], limits[1, row], in_a_row[row], found)
    return out, silences
