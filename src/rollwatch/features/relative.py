"""Featurizers that transfer: each series measured against its own history, in no unit.

Every channel is log(1 + distance / usual distance), and 0 for a change in the good direction.
"""

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.features import baseline as usual
from rollwatch.features.baseline import Baseline
from rollwatch.features.signals import Singles
from rollwatch.features.spec import FEATURE_VERSION
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.kernels import kernel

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


@kernel
def _measure(distance: float, scale: float) -> float:
    if not distance > 0:
        return 0.0
    ratio = min(distance / scale, LARGEST) if scale > 0 else NEVER_SEEN
    return np.rint(np.log1p(ratio) * GRID) / GRID


@kernel
def _envelope(base: Floats, daily: Floats, part: int) -> tuple[float, float]:
    low, high = base[usual.RECENT_LOW], base[usual.RECENT_HIGH]
    if np.isnan(daily[usual.TYPICAL, part]):
        return min(low, base[usual.LOW]), max(high, base[usual.HIGH])
    for near in (part - 1, part, (part + 1) % daily.shape[1]):
        if not np.isnan(daily[usual.TYPICAL, near]):
            low, high = min(low, daily[usual.FLOOR, near]), max(high, daily[usual.CEILING, near])
    return low, high


@kernel
def _expectation(base: Floats, daily: Floats, part: int) -> tuple[float, float]:
    """The value to expect at a time of day, and how far off that usually is at most."""
    expected = daily[usual.TYPICAL, part] + base[usual.DAILY_OFFSET]
    if np.isnan(expected):
        return base[usual.LEVEL], 3 * base[usual.SHIFT]
    return expected, 3 * base[usual.DAILY_SHIFT]


@kernel
def _advance(
    table: Floats,
    daily: Floats,
    parts: Integers,
    bad_up: Flags,
    bad_down: Flags,
    forgiven: Flags,
    values: Floats,
    since: int,
) -> Singles:
    out = np.full((len(parts) - since, len(values), len(CHANNELS)), np.nan, np.float32)
    for row in range(len(values)):
        base = table[row]
        if base[usual.COUNT] == 0 or not (bad_up[row] or bad_down[row]):
            continue
        up, down = 1.0 * bad_up[row], 1.0 * bad_down[row]
        level, mean = base[usual.LEVEL], base[usual.MEAN]
        floor = SHARE_OF_LEVEL * abs(base[usual.MEDIAN]) + SHARE_OF_SPREAD * base[usual.DEVIATION]
        # A smooth series may have a wide daily cycle, which says nothing of its sudden changes.
        fine = SHARE_OF_LEVEL * abs(base[usual.MEDIAN]) + SHARE_OF_CHANGE * base[usual.JUMP]
        change = base[usual.LAST_CHANGE]
        recent_scale = base[usual.RECENT_HIGH] - base[usual.RECENT_LOW] + floor
        lowest = highest = level
        previous, last_off, largest_off, gap = base[usual.LAST], 0.0, 0.0, 0
        for column, part in enumerate(parts):
            value = values[row, column]
            gap = gap + 1 if np.isnan(value) else 0
            if column >= since:
                reporting = base[usual.LAST_GAP] < REPORTING_STEPS
                silence = _measure(gap * reporting, base[usual.LONGEST_GAP] + 2)
                out[column - since, row, SILENCE] = silence
            if gap:
                continue
            if forgiven[row]:
                # A value counts only as far as an earlier one went, so one spike never does.
                capped = min(max(value, lowest), highest)
                lowest, highest, value = min(lowest, value), max(highest, value), capped
            expected, reach = _expectation(base, daily[row], part)
            reach += min(floor, fine)
            off = max(up * (value - expected), down * (expected - value), 0.0)
            off = off / reach if reach > 0 else NEVER_SEEN * (off > 0)
            if column >= since:
                now = out[column - since, row]
                low, high = _envelope(base, daily[row], part)
                jump_up = up * (value - max(previous, level))
                jump_down = down * (min(previous, level) - value)
                now[SIGMA] = _measure(
                    max(up * (value - mean), down * (mean - value)),
                    3 * base[usual.DEVIATION] + floor,
                )
                now[BAND] = _measure(
                    max(up * (value - base[usual.HIGH]), down * (base[usual.LOW] - value)),
                    base[usual.HIGH] - base[usual.LOW] + floor,
                )
                now[RECENT] = _measure(
                    max(up * (value - level), down * (level - value)), recent_scale
                )
                now[RISE] = _measure(up * (value - expected), reach)
                now[FALL] = _measure(down * (expected - value), reach)
                now[ENVELOPE] = _measure(
                    max(up * (value - max(high, expected)), down * (min(low, expected) - value)),
                    reach,
                )
                now[JUMP_UP] = _measure(jump_up, base[usual.JUMP] + fine)
                now[JUMP_DOWN] = _measure(jump_down, base[usual.JUMP] + fine)
                now[FRESH_JUMP] = _measure(max(jump_up, jump_down), base[usual.RECENT_JUMP] + fine)
                bend_up = up * (value - previous - max(change, 0.0))
                bend_down = down * (previous - value + min(change, 0.0))
                now[BEND] = _measure(max(bend_up, bend_down), 2 * base[usual.RECENT_BEND] + fine)
                room = level - base[usual.LOWEST]
                now[COLLAPSE] = _measure(down * min(level - value, room), room + floor)
                now[HELD] = _measure(min(off, last_off), 1.0)
                now[AGAIN] = _measure(min(off, largest_off), 1.0)
            change = value - previous
            previous, last_off, largest_off = value, off, max(largest_off, off)
    return out


class RelativeFeaturizer:
    """Multiplying a series by a positive constant changes none of its channels."""

    channels: tuple[str, ...] = CHANNELS

    def __init__(self, baseline: Baseline, roles: Roles, version: int = FEATURE_VERSION) -> None:
        self._baseline, self._roles = baseline, roles
        # Models of earlier versions were never shown the first spike of a series of known kind.
        self._forgiven = ~roles.of_kind("unknown") & (version < 4)

    def advance(self, values: Floats, steps: Integers, since: int) -> Singles:
        base, roles = self._baseline, self._roles
        parts = steps % base.day_steps // base.bin_steps
        return _advance(
            base.table,
            base.daily,
            parts,
            roles.bad_up,
            roles.bad_down,
            self._forgiven,
            values,
            since,
        )
