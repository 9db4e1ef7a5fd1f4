"""What is usual for a service: its daily profile and its recent level."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rollwatch.core.time import DAY
from rollwatch.detectors.base import Array, Steps
from rollwatch.detectors.rolling import recent_level, windows_of
from rollwatch.numerics.quantiles import mean, quantile

BIN_SECONDS = 900
LEVEL_BLOCK_SECONDS = 3600
LEVEL_BLOCKS = 23
DAYS_TO_OUTVOTE_AN_INCIDENT = 3
NEIGHBOURING_BINS = 4


def _level_block(step_seconds: int) -> int:
    return max(LEVEL_BLOCK_SECONDS // step_seconds, 1)


def level_context(step_seconds: int) -> int:
    """How many earlier steps `without_level` reads."""
    return _level_block(step_seconds) * (LEVEL_BLOCKS + 1)


def without_level(steps: Steps, count: int) -> Array:
    """The last `count` steps, less the median level of the day before each."""
    level = recent_level(steps, _level_block(steps.step_seconds), LEVEL_BLOCKS, count)
    return np.asarray(steps.values[-count:] - level)


def _daily_profile(past: Steps) -> Array:
    """The usual departure from a day's median at each step of the day, from midnight UTC."""
    period, width = DAY // past.step_seconds, past.values.shape[1]
    if DAY % past.step_seconds or len(past) < period or period < 2 * NEIGHBOURING_BINS:
        return np.zeros((1, width), np.float32)
    length = max(BIN_SECONDS // past.step_seconds, 1)
    length = 1 if period % length else length
    bins, days = period // length, -(-len(past) // period)
    whole = past.last(days * period)
    means = mean(whole.values.reshape(days, bins, length, width), axis=2)
    means = means - quantile(means, 0.5, axis=1, at_least=bins // 2)[:, None]
    usual = quantile(means, 0.5, at_least=DAYS_TO_OUTVOTE_AN_INCIDENT)
    if np.isnan(usual).any():
        # With few days, the neighbouring hours keep one day's incident from becoming a habit.
        wrapped = np.pad(means, ((0, 0), (NEIGHBOURING_BINS,) * 2, (0, 0)), mode="wrap")
        near = windows_of(wrapped.transpose(1, 2, 0), 2 * NEIGHBOURING_BINS + 1)
        usual = np.where(np.isnan(usual), quantile(near.reshape(bins, width, -1), 0.5, -1), usual)
    middles = np.arange(bins) * length + (length - 1) / 2
    profile = np.zeros((period, width), np.float32)
    for column, known in enumerate(~np.isnan(usual).T):
        if known.any():
            curve = usual[known, column]
            profile[:, column] = np.interp(np.arange(period), middles[known], curve, period=period)
    return np.roll(profile, whole.first_slot % period, axis=0)


@dataclass(frozen=True, eq=False)
class Profile:
    """Each metric's usual value at each step of the day. With under a day of past, its median."""

    usual: Array

    @classmethod
    def of(cls, past: Steps) -> Self:
        shape = cls(_daily_profile(past))
        return cls(shape.usual + np.nan_to_num(quantile(shape.removed(past).values, 0.5)))

    def removed(self, steps: Steps) -> Steps:
        phases = (steps.first_slot + np.arange(len(steps))) % len(self.usual)
        return replace(steps, values=steps.values - self.usual[phases])
