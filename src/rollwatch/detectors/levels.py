"""How high a service's scores usually get, which is what its threshold is measured from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rollwatch.core.time import WEEK
from rollwatch.detectors.base import Array, Detector

PAST_SECONDS = WEEK
# Long enough to hold a service's everyday spikes, and short enough that most hold no incident.
BLOCK_SECONDS = 6 * 3600
# Chosen on the time before the test period of two public datasets. The median is raised by the
# very trouble that should alarm, and a much lower quantile says little about a noisy service.
CALM_QUANTILE = 0.25
FLEET_BLOCKS = 2
"""How many blocks of a service's own past the typical service counts for."""


class Level(NamedTuple):
    peak: float
    """The highest score of a calm six hours."""
    unit: float
    """What a score's distance from the peak is measured in."""

    def moved(self, scores: Array, to: "Level") -> Array:
        """The scores that would be as unusual on a service of the other level."""
        return to.peak + (scores - self.peak) * (to.unit / self.unit)


def floor_of(threshold: float, level: Level | None, detector: Detector) -> float:
    """The score below which an alarm ends: for some detectors, halfway back to the usual peak."""
    if level is None or not detector.holds_alarms:
        return threshold
    return min((threshold + level.peak) / 2, threshold)


def level_of(scores: Array, step_seconds: int, is_logarithmic: bool) -> Level:
    """An unlabelled past holds incidents too, so the peak is that of its calmer blocks."""
    count = min(max(len(scores) * step_seconds // BLOCK_SECONDS, 1), len(scores))
    peak = float(np.quantile([one.max() for one in np.array_split(scores, count)], CALM_QUANTILE))
    if is_logarithmic:
        return Level(peak, 1.0)
    # A block of one step has no peak above the median.
    return Level(peak, max(peak, float(np.quantile(scores, 0.75))) - float(np.median(scores)))


def typical_level(levels: Sequence[Level]) -> Level:
    peak = float(np.median([one.peak for one in levels] or 0))
    return Level(peak, float(np.median([one.unit for one in levels if one.unit > 0] or 1)))


def blended(own: Level, seconds: int, typical: Level) -> Level:
    """A short past has not shown its peaks yet, so it leans on the typical service."""
    weight = seconds / (seconds + FLEET_BLOCKS * BLOCK_SECONDS)
    return Level(*(weight * a + (1 - weight) * b for a, b in zip(own, typical, strict=True)))
