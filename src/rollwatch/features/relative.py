"""Featurizers that transfer: each series measured against its own history, in no unit."""

import numpy as np

from rollwatch.data.records import Floats
from rollwatch.features import baseline as usual
from rollwatch.features.baseline import Baseline
from rollwatch.features.compiling import kernel
from rollwatch.features.roles import Flags, Kind, Roles
from rollwatch.features.signals import Singles, Steps
from rollwatch.features.spec import FeatureSpec

CHANNELS = ("band", "sigma", "shift", "jump", "daily", "silence")
SMALLEST_SCALE = 0.002
NEVER_SEEN = 8.0
LARGEST = 1000.0


@kernel
def _ratio(distance: float, scale: float) -> float:
    if distance <= 0:
        return 0.0
    ratio = min(distance / scale, LARGEST) if scale > 0 else NEVER_SEEN
    return np.expm1(np.rint(np.log1p(ratio) * 256) / 256)


@kernel
def _advance(
    table: Floats,
    daily: Floats,
    day_steps: int,
    bin_steps: int,
    up: Flags,
    down: Flags,
    forgiven: Steps,
    values: Floats,
    steps: Steps,
    since: int,
) -> Singles:
    out = np.full((len(steps) - since, len(values), len(CHANNELS)), np.nan, np.float32)
    for row in range(len(values)):
        base = table[row]
        if base[usual.COUNT] == 0 or not (up[row] or down[row]):
            continue
        level = base[usual.LEVEL]
        floor = SMALLEST_SCALE * abs(base[usual.MEDIAN]) + 0.1 * base[usual.DEVIATION]
        low = high = level
        previous, gap = base[usual.LAST], 0
        for column in range(len(steps)):
            raw = values[row, column]
            gap = gap + 1 if np.isnan(raw) else 0
            value = min(max(raw, low), high) if column < forgiven[row] else raw
            if column >= since:
                now = out[column - since, row]
                now[5] = gap / (base[usual.LONGEST_GAP] + 2)
                if gap == 0:
                    u, d = (1.0 if up[row] else 0.0), (1.0 if down[row] else 0.0)
                    part = steps[column] % day_steps // bin_steps
                    width = base[usual.HIGH] - base[usual.LOW] + floor
                    now[0] = _ratio(
                        max(u * (value - base[usual.HIGH]), d * (base[usual.LOW] - value)), width
                    )
                    now[1] = _ratio(
                        max(u * (value - base[usual.MEAN]), d * (base[usual.MEAN] - value)),
                        3 * base[usual.DEVIATION] + floor,
                    )
                    now[2] = _ratio(
                        max(u * (value - level), d * (level - value)), base[usual.SHIFT] + floor
                    )
                    now[3] = _ratio(
                        max(u * (value - max(previous, level)), d * (min(previous, level) - value)),
                        base[usual.JUMP] + floor,
                    )
                    expected = daily[row, usual.TYPICAL, part] + base[usual.DAILY_OFFSET]
                    now[4] = (
                        now[2]
                        if np.isnan(expected)
                        else _ratio(
                            max(u * (value - expected), d * (expected - value)),
                            base[usual.DAILY_SHIFT] + floor,
                        )
                    )
            if gap == 0:
                low, high, previous = min(low, raw), max(high, raw), value
    return out


class RelativeFeaturizer:
    channels: tuple[str, ...] = CHANNELS

    def __init__(self, spec: FeatureSpec, baseline: Baseline, roles: Roles) -> None:
        self._baseline, self._roles = baseline, roles
        always = np.iinfo(np.int64).max
        self._forgiven = np.where(roles.kind == Kind.UNKNOWN, spec.settings.restart_steps, always)

    def advance(self, values: Floats, steps: Steps, since: int) -> Singles:
        base, roles = self._baseline, self._roles
        return _advance(
            base.table,
            base.daily,
            base.day_steps,
            base.bin_steps,
            roles.bad_up,
            roles.bad_down,
            self._forgiven,
            values,
            steps,
            since,
        )
