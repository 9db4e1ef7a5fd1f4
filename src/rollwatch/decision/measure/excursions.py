"""The stretches in which a metric has been far above its level, and come down by itself."""

from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.harm import FEWEST_SAMPLES, LAUNCH_SAMPLES
from rollwatch.decision.measure.metrics import Metrics

# By definition: a level at which a tenth of the history lay was often reached.
OFTEN = 0.1


class Excursions(NamedTuple):
    """For each metric: how high, and for how long. Zeros where it has had none."""

    often_height: Floats
    often_samples: Floats
    launch_height: Floats
    launch_steps: Floats
    """Of those that look like launches, though no release is known to have begun then."""


def _runs(above: Flags) -> tuple[Integers, Integers]:
    """The first sample and the length of each that has ended. One lower sample does not end it."""
    places = np.flatnonzero(above)
    ends = np.flatnonzero(np.diff(places, append=len(above)) > 2)
    first = places[np.append(0, ends + 1)[:-1]]
    return first, places[ends] + 1 - first


def _medians(values: Floats, first: Integers, length: Integers) -> Floats:
    run, start = np.repeat(np.arange(len(first)), length), np.cumsum(length) - length
    own = values[np.arange(len(run)) + (first - start)[run]]
    ordered = own[np.lexsort((own, run))]
    return (ordered[start + (length - 1) // 2] + ordered[start + length // 2]) / 2


def excursions_of(excess: Floats, fresh: Flags, metrics: Metrics, launches: Integers) -> Excursions:
    """`excess` holds the samples that `fresh` marks. `launches` are columns of `fresh`."""
    found = Excursions(*np.zeros((4, len(excess))))
    above = excess > metrics.harm_threshold[:, None]
    shifts = metrics.judged & ~metrics.counted & ~metrics.crashes
    for index in np.flatnonzero(shifts & (above.sum(axis=1) >= FEWEST_SAMPLES)):
        first, length = _runs(above[index])
        if len(first) < FEWEST_SAMPLES:
            continue
        height = _medians(excess[index], first, length)
        first, length, height = np.array([first, length, height])[:, np.argsort(-height)]
        starts = np.unique(excess.shape[1] - np.cumsum(fresh[index, ::-1])[::-1][launches])
        ages = first[:, None] - starts
        # One or two excursions may have been incidents, and so may those that came with releases.
        own = length * ~((ages > -FEWEST_SAMPLES) & (ages < LAUNCH_SAMPLES)).any(axis=1)
        often = np.cumsum(own) >= OFTEN * np.isfinite(excess[index]).sum()
        for last in np.flatnonzero(often & (np.cumsum(own > 0) >= FEWEST_SAMPLES))[:1]:
            found.often_height[index] = height[last]
            found.often_samples[index] = 2 * own[: last + 1].max()
        like_launch = np.flatnonzero((own >= FEWEST_SAMPLES) & (own <= 2 * LAUNCH_SAMPLES))
        # What comes that often is the series' own way, and not its starts'.
        if len(like_launch) >= FEWEST_SAMPLES and not found.often_samples[index]:
            longest = like_launch[np.argsort(-length[like_launch])[:FEWEST_SAMPLES]]
            steps = np.flatnonzero(fresh[index])
            found.launch_height[index] = height[longest].min()
            found.launch_steps[index] = length[longest].min() * np.median(np.diff(steps))
    return found
