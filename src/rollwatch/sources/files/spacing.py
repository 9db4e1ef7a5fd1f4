"""Finds the time step: the most common spacing of the points, seen through their jitter."""

import numpy as np

from rollwatch.core.dates import MICROS
from rollwatch.core.records import Integers

ROUND_STEPS = np.array(
    [1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 300, 600, 900, 1200, 1800, 3600, 7200, 21_600, 86_400]
)
MOST_GAPS_SAMPLED = 2_000


def spacing_of(times: Integers) -> int | None:
    """One series' step in seconds, from its different times in microseconds, in order."""
    gaps = np.diff(times)
    if not len(gaps):
        return None
    if len(gaps) > MOST_GAPS_SAMPLED:
        # A stride would fall in with any rhythm in the gaps.
        gaps = gaps[np.random.default_rng(0).integers(len(gaps), size=MOST_GAPS_SAMPLED)]
    seconds = np.sort(gaps) / MICROS
    different, counts = np.unique(np.rint(seconds), return_counts=True)
    slack = np.minimum(different / 3, 18)
    nearby = seconds.searchsorted(different + slack, "right")
    nearby -= seconds.searchsorted(different - slack)
    centre = different[np.lexsort((-different, counts, nearby))[-1]]
    cluster = seconds[np.abs(seconds - centre) <= max(min(centre / 2, 36), 0.5)]
    if (np.rint(cluster) == centre).mean() > 0.9:
        return max(int(centre), 1)
    # Jitter cancels in the mean, but for the first and the last point's.
    mean = cluster.mean()
    nearest = ROUND_STEPS[np.abs(ROUND_STEPS - mean).argmin()]
    doubt = max(3 * cluster.std() / np.sqrt(len(cluster)), 0.5)
    return int(nearest) if abs(nearest - mean) <= doubt else max(round(mean), 1)
