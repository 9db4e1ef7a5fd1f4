"""The stretches in which a metric has been far above its level, and come down by itself."""

from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.harm import FEWEST_SAMPLES, LAUNCH_SAMPLES
from rollwatch.decision.measure.metrics import Metrics
from rollwatch.numerics.kernels import kernel

# By definition: a level at which a tenth of the history lay was often reached.
OFTEN = 0.1


class Excursions(NamedTuple):
    """For each metric: how high, and for how long. Zeros where it has had none."""

    often_height: Floats
    often_samples: Floats
    launch_height: Floats
    launch_steps: Floats
    """Of those that look like launches, though no release is known to have begun then."""


@kernel
def _runs(excess: Floats, threshold: float) -> Floats:
    """Each one's first sample, length and median. One lower sample does not end a run."""
    found, count, first, last = np.empty((len(excess), 3)), 0, -1, -1
    for place, value in enumerate(excess):
        if value > threshold:
            first, last = place if first < 0 else first, place
        elif first >= 0 and place > last + 1:
            found[count] = float(first), last + 1.0 - first, np.median(excess[first : last + 1])
            count, first = count + 1, -1
    return found[:count]


def excursions_of(excess: Floats, fresh: Flags, metrics: Metrics, launches: Integers) -> Excursions:
    """`excess` holds the samples that `fresh` marks. `launches` are columns of `fresh`."""
    found = Excursions(*np.zeros((4, len(excess))))
    for index in np.flatnonzero(metrics.judged & ~metrics.counted & ~metrics.crashes):
        runs = _runs(excess[index], metrics.harm_threshold[index])
        first, length, height = runs[np.argsort(-runs[:, 2])].T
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
