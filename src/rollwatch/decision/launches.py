"""How long this service's earlier launches took to settle."""

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.numerics.ranges import ranges_of

USUAL_STEPS, USUAL_SECONDS = 6, 900
LONGEST_STEPS = 20
# With no deployment known, one or two excursions may have been incidents.
TIMES_SEEN = 3


def usual_launch(step_seconds: int) -> int:
    """The steps in which any new pod may be slow, without looking at earlier launches."""
    return min(USUAL_STEPS, -(-USUAL_SECONDS // step_seconds))


def earlier_launches(excess: Floats, line: float, starts: Integers) -> tuple[int, float]:
    """The steps and the height of the excursions that have recurred and ended by themselves.

    `starts` are the columns at which deployments are known to have begun. Where there are any,
    half of them must show it, since one that few of them show was a fault.
    """
    starts = np.unique(starts[(starts >= 0) & (starts < len(excess) - LONGEST_STEPS)])
    found = [
        (end - first + 1, float(np.median(excess[first:end])))
        for first, end in ranges_of(excess > line)
        if USUAL_STEPS <= end - first <= LONGEST_STEPS and end < len(excess)
        if not len(starts) or (np.abs(starts - first) <= 2).any()
    ]
    needed = -(-len(starts) // 2) or TIMES_SEEN
    if len(found) < needed:
        return 0, 0.0
    longest = sorted(found)[-needed:]
    return longest[0][0], min(height for _, height in longest)
