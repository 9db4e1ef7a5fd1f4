"""How unusual each metric of a step is against its service's own past, seen in seven ways."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rollwatch.detectors.base import Array, Steps
from rollwatch.detectors.baseline import Profile, level_context, without_level
from rollwatch.detectors.gaussian import Gaussian
from rollwatch.detectors.inputs import LIMIT
from rollwatch.detectors.rolling import recent_level, trailing, trailing_mean
from rollwatch.numerics.quantiles import quantile

SHORT_BLOCK, SHORT_BLOCKS = 6, 11
SUSTAINED_STEPS = 6
LONGEST_POOL = 60
MEMORY = LONGEST_POOL + SUSTAINED_STEPS
"""How many earlier steps' views go into one step's features."""
SAMPLE_ROWS = 5000
TAIL, TAIL_IN_SIGMAS = 0.99, 2.5
EPISODE_STEPS, EPISODE_QUANTILE, EPISODE_FACTOR = 4, 0.9, 30.0
"""An episode lasts this many steps, each with this many times the usual squared deviation."""
BAND = 0.002
SMALLEST_SPREAD, SMALLEST_BAND = 0.01, 0.05
"""As shares of a metric's range in the past."""
BAND_WIDTH_IN_SIGMAS = 10
SILENT_STEPS, SILENCE_IN_SIGMAS = 3, 8.0
RIDGES = {
    "day": ("day", 1.0),
    "flat": ("flat", 1.0),
    "short": ("short", 1.0),
    "sustained": ("sustained", 1.0),
    "jump": ("jump", 1.0),
    "calm": ("calm", 1.0),
    "day_joint": ("day", 0.05),
    "flat_joint": ("flat", 0.05),
}
"""Each Mahalanobis distance's view and ridge. A small ridge stresses broken correlations."""


def window_for(step_seconds: int) -> int:
    return MEMORY + max(level_context(step_seconds), SHORT_BLOCK * (SHORT_BLOCKS + 1))


def _residuals(profile: Profile, steps: Steps, count: int) -> dict[str, Array]:
    """The last `count` steps against the daily profile, and against several recent levels."""
    flat = profile.removed(steps)
    own = flat.values[-count:]
    day = without_level(flat, count)
    sustained = trailing_mean(np.where(np.isnan(day), np.float32(0), day), SUSTAINED_STEPS)
    return {
        "day": day,
        "flat": own,
        "short": own - recent_level(flat, SHORT_BLOCK, SHORT_BLOCKS, count),
        "sustained": np.where(np.isnan(day), day, sustained),
        "jump": np.diff(flat.last(count + 1).values, axis=0),
        # The same residuals, to be scaled by the past without its worst episodes.
        "calm": day,
    }


def _in_sigmas(residuals: Array, spread: Array) -> Array:
    sigmas = np.clip(residuals / spread, -LIMIT, LIMIT)
    sigmas[np.isnan(sigmas)] = 0
    return np.asarray(sigmas)


def _for_the_worse(sigmas: Array, signs: Array | None) -> Array:
    """A recovery departs from the recent level as far as the trouble did, but is no trouble."""
    return sigmas if signs is None else np.where(sigmas * signs < 0, np.float32(0), sigmas)


def _silent(values: Array) -> Array:
    return trailing(np.logical_and, np.isnan(values), SILENT_STEPS)


def _sample(flags: Array) -> Array:
    """Some flagged rows: the same on every call, and in step with no hourly or daily job."""
    return np.sort(np.random.default_rng(0).permutation(np.flatnonzero(flags))[:SAMPLE_ROWS])


def _smallest_spread(values: Array) -> Array:
    extent = np.fmax.reduce(values) - np.fmin.reduce(values)
    # A constant was scaled by a share of its level, which makes 1 its natural unit.
    return np.where(extent > 0, SMALLEST_SPREAD * extent, np.float32(1))


def _calm(residuals: Array, observed: Array, sample: Array, floor: Array) -> Array:
    """The steps outside gross episodes: an unlabelled past holds incidents too.

    Lone spikes stay in, since they are part of what is usual.
    """
    usual = quantile(np.abs(residuals[sample]), EPISODE_QUANTILE)
    sigmas = _in_sigmas(residuals, np.fmax(usual, floor))
    energy = np.square(sigmas).sum(axis=1)
    limit = EPISODE_FACTOR * max(np.quantile(energy[sample], EPISODE_QUANTILE), 1)
    lasting = trailing(np.logical_and, energy > limit, EPISODE_STEPS)
    from_onset = trailing(np.logical_or, lasting[::-1], EPISODE_STEPS)[::-1]
    calm = observed & ~trailing(np.logical_or, from_onset, SUSTAINED_STEPS + 1)
    return calm if calm.any() else observed


@dataclass(frozen=True, eq=False)
class Usual:
    """What each view of one service looked like in its past."""

    profile: Profile
    spreads: dict[str, Array]
    gaussians: dict[str, Gaussian]
    tails: dict[str, float]
    band: tuple[Array, Array, Array]
    """Each metric's low and high quantile, and the unit of a step beyond them."""
    steady: Array
    """The metrics that hardly ever fell silent while others reported."""
    metrics: int

    @classmethod
    def of(cls, past: Steps) -> Self:
        profile = Profile.of(past)
        views = _residuals(profile, past, len(past))
        rows = past.observed if past.observed.any() else ~past.observed
        sample, floor = _sample(rows), _smallest_spread(past.values)
        calm = _calm(views["day"], rows, sample, floor)
        of_calm = _sample(calm), _smallest_spread(past.values[calm])
        spreads, sigmas = {}, {}
        for view, residuals in views.items():
            chosen, smallest = of_calm if view == "calm" else (sample, floor)
            tail = quantile(np.abs(residuals[chosen]), TAIL)
            spreads[view] = np.fmax(tail / TAIL_IN_SIGMAS, smallest)
            sigmas[view] = _for_the_worse(_in_sigmas(residuals[chosen], spreads[view]), past.signs)
        gaussians = {
            name: Gaussian.of(sigmas[view], ridge, centred=True)
            for name, (view, ridge) in RIDGES.items()
        }
        low, high = (quantile(past.values[sample], share) for share in (BAND, 1 - BAND))
        width = np.fmax(high - low, floor * (SMALLEST_BAND / SMALLEST_SPREAD))
        steady = _silent(past.values)[rows].mean(axis=0) < 1 - TAIL
        metrics = max(int((~np.isnan(past.values)).any(axis=0).sum()), 1)
        band = (low, high, width / BAND_WIDTH_IN_SIGMAS)
        usual = cls(profile, spreads, gaussians, {}, band, steady, metrics)
        distances = usual.distances(sigmas)
        tails = {name: max(float(np.quantile(row, TAIL)), 0.1) for name, row in distances.items()}
        return replace(usual, tails=tails)

    def views(self, steps: Steps, count: int) -> dict[str, Array]:
        """Each view of the last `count` steps, in standard deviations, with gaps at 0."""
        views = {
            view: _in_sigmas(residuals, self.spreads[view])
            for view, residuals in _residuals(self.profile, steps, count).items()
        }
        own = steps.last(count)
        low, high, unit = self.band
        views["band"] = _in_sigmas(own.values - np.clip(own.values, low, high), unit)
        views = {view: _for_the_worse(sigmas, steps.signs) for view, sigmas in views.items()}
        if np.isnan(own.values).any():
            # A metric that stops while the others go on is no sign of health.
            vanished = _silent(own.values) & self.steady & own.observed[:, None]
            for view in ("day", "flat", "sustained", "calm"):
                views[view][vanished] = SILENCE_IN_SIGMAS
        return views

    def distances(self, views: dict[str, Array]) -> dict[str, Array]:
        """Mahalanobis distances over all metrics, on a scale that their number does not change."""
        return {
            name: np.sqrt(gaussian.distances(views[RIDGES[name][0]]) / self.metrics)
            for name, gaussian in self.gaussians.items()
        }


class Sight(NamedTuple):
    """Some steps in every view. Each array begins `MEMORY` steps before the first of them."""

    usual: Usual
    plain: Array
    views: dict[str, Array]
    distances: dict[str, Array]

    @classmethod
    def of(cls, usual: Usual, steps: Steps, count: int) -> Self:
        views = usual.views(steps, MEMORY + count)
        return cls(usual, steps.last(MEMORY + count).filled, views, usual.distances(views))

    @property
    def log_distance(self) -> Array:
        """Of each step from the service's past, with no learning."""
        return np.asarray(np.log(self.distances["day"][MEMORY:] + 0.01))
