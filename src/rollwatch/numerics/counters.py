"""Running totals: telling them from gauges, and turning them into increases."""

import math

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.numerics.kernels import lean_kernel

FEWEST_RISES = 8
RISES_PER_RESET = 20


@lean_kernel
def is_counter(values: Floats, named_as_one: bool) -> bool:
    """Whether a series only rises, apart from a few falls to less than half of its value.

    A name such as `errors_total` vouches for a series that has seldom or never risen.
    """
    rises = resets = seen = 0
    previous = np.nan
    for value in values:
        if not math.isfinite(value):
            continue
        if value < 0 or previous / 2 <= value < previous:
            return False
        seen += 1
        rises += value > previous
        resets += value < previous
        previous = value
    if named_as_one:
        return seen > 0 and resets <= max(rises // 4, 1 if rises > 1 else 0)
    return rises >= FEWEST_RISES and resets * RISES_PER_RESET <= rises


@lean_kernel
def _increases(totals: Floats, longest_gap: float) -> None:
    last, previous = -1, math.inf
    for step in range(len(totals)):
        total, totals[step] = totals[step], math.nan
        if math.isfinite(total):
            if total >= previous and step - last <= longest_gap:
                totals[step] = (total - previous) / (step - last)
            last, previous = step, total


def increases(totals: Floats, longest_gap: float = math.inf) -> Floats:
    """The rise per step. It is unknown at a reset, and spread evenly over a gap."""
    result = np.array(totals, np.float64)
    _increases(result, float(longest_gap))
    return result
