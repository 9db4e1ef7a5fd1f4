"""Featurizers that transfer: each series measured against its own history, in no unit.

Every channel is log(1 + distance / usual distance), and 0 for a change in the good direction.
"""

import math

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.features import baseline as usual
from rollwatch.features.baseline import Baseline
from rollwatch.features.recurrent import Recurrent
from rollwatch.features.signals import Singles
from rollwatch.features.spec import FEATURE_VERSION
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.kernels import lean_kernel

CHANNELS = (
    "sigma",  # from the history's mean
    "band",  # outside the range that held 98 % of the history
    "recent",  # from the level before the start, against the range of late
    "rise",  # above what the daily cycle and that level lead one to expect
    "fall",  # below it
    "envelope",  # outside both the range of late and that of this hour on other days
    "jump_up",  # from the last point, against the history's rare jumps
    "jump_down",
    "fresh_jump",  # the same, against the largest jump of late
    "collapse",  # the share of the way down to the history's lowest point
    "held",  # the lesser of this step's and the last step's rise or fall
    "again",  # the lesser of this step's and the largest earlier deviation
    "bend",  # from where the last two points were heading, against the bends of late
    "silence",  # missing steps in a row, against the gaps of late
)
SIGMA, BAND, RECENT, RISE, FALL, ENVELOPE, JUMP_UP, JUMP_DOWN = range(8)
FRESH_JUMP, COLLAPSE, HELD, AGAIN, BEND, SILENCE = range(8, 14)

# Added to every scale, so that a nearly constant history does not make a trifle look huge.
SHARE_OF_LEVEL, SHARE_OF_SPREAD, SHARE_OF_CHANGE = 0.002, 0.3, 0.3
# A history of zeros has no scale at all, so any other value counts as this far off.
NEVER_SEEN = 8.0
LARGEST = 1000.0
# Rounding hides the last digits, which would otherwise change with a metric's unit.
GRID = 256
REPORTING_STEPS = 3
# What is carried from step to step for each series.
LOWEST, HIGHEST, PREVIOUS, CHANGE, LAST_OFF, LARGEST_OFF, GAP = CARRIED = range(7)


@lean_kernel
def _measure(distance: float, scale: float) -> float:
    if not distance > 0:
        return 0.0
    ratio = min(distance / scale, LARGEST) if scale > 0 else NEVER_SEEN
    return np.rint(math.log1p(ratio) * GRID) / GRID


@lean_kernel
def _envelope(base: Floats, daily: Floats, part: int) -> tuple[float, float]:
    low, high = base[usual.RECENT_LOW], base[usual.RECENT_HIGH]
    if math.isnan(daily[usual.TYPICAL, part]):
        return min(low, base[usual.LOW]), max(high, base[usual.HIGH])
    for near in (part - 1, part, (part + 1) % daily.shape[1]):
        if not math.isnan(daily[usual.TYPICAL, near]):
            low, high = min(low, daily[usual.FLOOR, near]), max(high, daily[usual.CEILING, near])
    return low, high


@lean_kernel
def _advance(
    table: Floats,
    daily: Floats,
    day_steps: int,
    bin_steps: int,
    bad_up: Flags,
    bad_down: Flags,
    forgiven: Flags,
    carried: Floats,
    values: Floats,
    steps: Integers,
    out: Singles,
) -> None:
    for row in range(len(values)):
        base, own = table[row], carried[row]
        if base[usual.COUNT] == 0 or not (bad_up[row] or bad_down[row]):
            continue
        up, down = 1.0 * bad_up[row], 1.0 * bad_down[row]
        level, mean, deviation = base[usual.LEVEL], base[usual.MEAN], base[usual.DEVIATION]
        usual_low, usual_high, jump = base[usual.LOW], base[usual.HIGH], base[usual.JUMP]
        least = SHARE_OF_LEVEL * abs(base[usual.MEDIAN])
        # A smooth series may have a wide daily cycle, which says nothing of its sudden changes.
        floor, fine = least + SHARE_OF_SPREAD * deviation, least + SHARE_OF_CHANGE * jump
        recent_scale = base[usual.RECENT_HIGH] - base[usual.RECENT_LOW] + floor
        reporting, room = base[usual.LAST_GAP] < REPORTING_STEPS, level - base[usual.LOWEST]
        for column in range(len(steps)):
            value, now = values[row, column], out[column, row]
            own[GAP] = gap = own[GAP] + 1 if math.isnan(value) else 0.0
            now[SILENCE] = _measure(gap * reporting, base[usual.LONGEST_GAP] + 2)
            if gap:
                continue
            if forgiven[row]:
                # A value counts only as far as an earlier one went, so one spike never does.
                lowest, highest = own[LOWEST], own[HIGHEST]
                own[LOWEST], own[HIGHEST] = min(lowest, value), max(highest, value)
                value = min(max(value, lowest), highest)
            # The value to expect at this time of day, and how far off that usually is at most.
            part = steps[column] % day_steps // bin_steps
            expected = daily[row, usual.TYPICAL, part] + base[usual.DAILY_OFFSET]
            reach = 3 * base[usual.DAILY_SHIFT]
            if math.isnan(expected):
                expected, reach = level, 3 * base[usual.SHIFT]
            reach += min(floor, fine)
            rise, fall = up * (value - expected), down * (expected - value)
            off = max(max(rise, fall), 0.0)
            off = off / reach if reach > 0 else NEVER_SEEN * (off > 0)
            low, high = _envelope(base, daily[row], part)
            previous, change, largest_off = own[PREVIOUS], own[CHANGE], own[LARGEST_OFF]
            jump_up = up * (value - max(previous, level))
            jump_down = down * (min(previous, level) - value)
            now[SIGMA] = _measure(
                max(up * (value - mean), down * (mean - value)), 3 * deviation + floor
            )
            now[BAND] = _measure(
                max(up * (value - usual_high), down * (usual_low - value)),
                usual_high - usual_low + floor,
            )
            now[RECENT] = _measure(max(up * (value - level), down * (level - value)), recent_scale)
            now[RISE], now[FALL] = _measure(rise, reach), _measure(fall, reach)
            now[ENVELOPE] = _measure(
                max(up * (value - max(high, expected)), down * (min(low, expected) - value)), reach
            )
            now[JUMP_UP] = _measure(jump_up, jump + fine)
            now[JUMP_DOWN] = _measure(jump_down, jump + fine)
            now[FRESH_JUMP] = _measure(max(jump_up, jump_down), base[usual.RECENT_JUMP] + fine)
            bend_up = up * (value - previous - max(change, 0.0))
            bend_down = down * (previous - value + min(change, 0.0))
            now[BEND] = _measure(max(bend_up, bend_down), 2 * base[usual.RECENT_BEND] + fine)
            now[COLLAPSE] = _measure(down * min(level - value, room), room + floor)
            now[HELD] = _measure(min(off, own[LAST_OFF]), 1.0)
            now[AGAIN] = _measure(min(off, largest_off), 1.0)
            own[PREVIOUS], own[CHANGE] = value, value - previous
            own[LAST_OFF], own[LARGEST_OFF] = off, max(largest_off, off)


class RelativeFeaturizer(Recurrent):
    """Multiplying a series by a positive constant changes none of its channels."""

    channels: tuple[str, ...] = CHANNELS

    def __init__(self, baseline: Baseline, roles: Roles, version: int = FEATURE_VERSION) -> None:
        self._baseline = baseline
        # Models of earlier versions were never shown the first spike of a series of known kind.
        forgiven = ~roles.of_kind("unknown") & (version < 4)
        self._directions = roles.bad_up, roles.bad_down, forgiven
        self._carried = np.empty((len(baseline.table), len(CARRIED)))
        super().__init__(self._carried)

    def _start(self) -> None:
        table, carried = self._baseline.table, self._carried
        carried[:] = 0
        carried[:, LOWEST] = carried[:, HIGHEST] = table[:, usual.LEVEL]
        carried[:, PREVIOUS], carried[:, CHANGE] = table[:, usual.LAST], table[:, usual.LAST_CHANGE]

    def _run(self, values: Floats, steps: Integers, out: Singles) -> None:
        base = self._baseline
        summary = base.table, base.daily, base.day_steps, base.bin_steps
        _advance(*summary, *self._directions, self._carried, values, steps, out)
