"""Running totals: telling them from gauges, and turning them into increases."""

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.numerics.kernels import kernel

FEWEST_RISES = 8
RISES_PER_RESET = 20


@kernel
def is_counter(values: Floats, named_as_one: bool = False) -> bool:
    """Whether a series only rises, apart from a few falls to less than half of its value.

    A name such as `errors_total` vouches for a series that has seldom or never risen.
    """
    rises = resets = seen = 0
    previous = np.nan
    for value in values:
        if not np.isfinite(value):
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


@kernel
def increases(totals: Floats, longest_gap: float = np.inf) -> Floats:
    """The rise per step. It is unknown at a reset, and spread evenly over a gap."""
    result = np.full(len(totals), np.nan)
    last = -1
    for step, total in enumerate(totals):
        if np.isfinite(total):
            if last >= 0 and total >= totals[last] and step - last <= longest_gap:
                result[step] = (total - totals[last]) / (step - last)
            last = step
    return result
