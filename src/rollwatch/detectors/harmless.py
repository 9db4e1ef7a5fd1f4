"""Changes that must not look strange to a detector: improvements, explained load and launches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from rollwatch.detectors.base import Array, Steps
from rollwatch.detectors.baseline import Profile
from rollwatch.detectors.rolling import trailing_mean
from rollwatch.meaning.records import ON_REQUESTS, Meaning

SIGNS = {"up": 1, "down": -1}
# Less of these may be an outage, unless the service's volume would show that.
LOAD = ("cpu", "memory", "load", "usage", "effort")
# By the definition of harm: a quarter more load is harmless, and a start-up fades in six minutes.
LOAD_TOLERANCE = 1.25
LAUNCH_SECONDS = 360
FAILURES = ("errors", "success")
LINGERING_STEPS = 6
"""Load outlasts the traffic that caused it by up to this many steps."""
ONE_SIGMA = 0.84
FOLLOWS_VOLUME = 0.8
"""The correlation from which a metric of unknown kind is taken to be load."""


def _sign(meaning: Meaning, has_volume: bool) -> int:
    if meaning.rule.bad is None:
        if meaning.kind == "traffic":
            return -1
        if meaning.is_answer_size or (meaning.kind in LOAD and not has_volume):
            return 0
    return SIGNS.get(meaning.bad, 0)


def _volume(meanings: Sequence[Meaning], means: Array) -> int | None:
    """The column of the busiest series of requests or, for a worker, of work."""
    for kind in ("traffic", "work"):
        if own := [at for at, one in enumerate(meanings) if one.kind == kind and means[at] > 0]:
            return max(own, key=lambda at: means[at])
    return None


def _is_load(meaning: Meaning, values: Array, volume: Array) -> bool:
    if meaning.kind != "unknown":
        return meaning.kind in LOAD or (meaning.kind == "errors" and meaning.is_count)
    both = np.stack([values, volume])[:, np.isfinite(values + volume)]
    varies = both.size and np.ptp(both, axis=1).all()
    return bool(varies and np.corrcoef(both)[0, 1] >= FOLLOWS_VOLUME)


def _launching(steps: Steps, launches: Sequence[int]) -> Array:
    """The steps that hold any of the first minutes of a release."""
    starts = (steps.first_slot + np.arange(len(steps))) * steps.step_seconds
    times = np.sort(np.array(launches, np.int64))
    begun, over = times.searchsorted(
        [starts + steps.step_seconds - 1, starts - LAUNCH_SECONDS], "right"
    )
    return np.asarray(begun > over)


@dataclass(frozen=True, eq=False)
class Harmless:
    """One service's metrics, in scaled units."""

    profile: Profile
    signs: Array
    """Of the bad change in each column, or 0 where both are."""
    ignored: Array
    warming: Array
    """The columns that a launch may move."""
    volume: int | None
    volume_noise: float
    """A smaller rise explains nothing. If it did, load would seem to have no noise of its own."""
    per_volume: Array
    """How far each column may rise when the volume rises by 1."""

    @classmethod
    def of(
        cls, meanings: Sequence[Meaning], past: Steps, means: Array, spreads: Array
    ) -> Self | None:
        """None if nothing is known of any metric. `means` and `spreads` are in their own units."""
        if all(one.kind == "unknown" and one.bad == "both" for one in meanings):
            return None
        volume, per_volume = _volume(meanings, means), np.zeros(len(meanings))
        profile, noise = Profile.of(past), 0.0
        if volume is not None:
            noise = float(np.nanquantile(profile.removed(past).values[:, volume], ONE_SIGMA))
            levels, columns = np.nan_to_num(means / spreads).clip(0), past.values.T
            pairs = zip(meanings, columns, strict=True)
            load = np.array([_is_load(*pair, columns[volume]) for pair in pairs])
            per_volume = LOAD_TOLERANCE * load * levels / levels[volume]
        signs = np.array([_sign(one, volume is not None) for one in meanings], np.float32)
        ignored = np.array([one.bad == "never" for one in meanings]) & (signs == 0)
        # A metric of unknown kind is excused only where others would show that requests suffer.
        shows_harm = any(one.kind in ON_REQUESTS for one in meanings)
        unexcused = FAILURES if shows_harm else (*FAILURES, "unknown")
        warming = np.array([one.kind not in unexcused for one in meanings])
        return cls(profile, signs, ignored, warming, volume, noise, per_volume)

    def removed(self, steps: Steps, launches: Sequence[int]) -> Array:
        """The values, with each harmless change taken back to the daily profile. Gaps stay."""
        change = self.profile.removed(steps).values
        harmless = np.zeros_like(change)
        if self.volume is not None:
            surge = np.nan_to_num(change[:, self.volume] - self.volume_noise).clip(0)
            surge = np.maximum(surge, trailing_mean(surge, LINGERING_STEPS))
            harmless = np.clip(change, 0, np.outer(surge, self.per_volume))
        whole = (change * self.signs < 0) | self.ignored
        whole |= np.outer(_launching(steps, launches), self.warming)
        return np.asarray(steps.values - np.where(whole, change, harmless), np.float32)
