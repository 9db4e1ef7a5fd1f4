"""How long this service's earlier launches took to settle."""

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.numerics.ranges import ranges_of

USUAL_STEPS, USUAL_SECONDS = 6, 900
LONGEST_STEPS = 20
# One excursion may have been an incident. One at a known launch speaks for itself.
TIMES_SEEN = 3


def usual_launch(step_seconds: int) -> int:
    """The steps in which any new pod may be slow, without looking at earlier launches."""
    return min(USUAL_STEPS, -(-USUAL_SECONDS // step_seconds))


def earlier_launches(excess: Floats, line: float, starts: Integers) -> tuple[int, float]:
    """The steps and the height of the excursions that have recurred and ended by themselves.

    `starts` are the columns at which deployments are known to have begun.
    """
    found = []
    for first, end in ranges_of(excess > line):
        if USUAL_STEPS <= end - first <= LONGEST_STEPS and end < len(excess):
            times = TIMES_SEEN if (np.abs(starts - first) <= 2).any() else 1
            found += [(end - first + 1, float(np.median(excess[first:end])))] * times
    if len(found) < TIMES_SEEN:
        return 0, 0.0
    longest = sorted(found)[-TIMES_SEEN:]
    return longest[0][0], min(height for _, height in longest)
