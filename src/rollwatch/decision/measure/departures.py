"""How far a release lies above its service's good ones, at the same age."""

import math

import numpy as np

from rollwatch.core.records import Flags, Floats
from rollwatch.decision.harm import BY_HALF, CERTAIN_SIGMAS, LASTING_SAMPLES, LAUNCH_SAMPLES
from rollwatch.decision.measure.tables import Records, Table
from rollwatch.numerics.kernels import lean_kernel


class Departures(Table):
    """Steps by metrics. The sizes are NaN where too few releases are remembered."""

    forgiven: Flags
    """Whether it is only short of harm since good releases do the same."""
    spreads: Floats
    """Over the last five steps."""
    long_spreads: Floats
    long_excess: Floats
    """Over the last twelve, once there are most of those, and while it is still above."""
    above: Floats
    weight: Floats
    """This step's part in `long_excess`. The ages at which releases agree count most."""


@lean_kernel
def measure_departures(
    deviations: Records,
    tolerance: Floats,
    forgiven_up_to: Floats,
    centre: Floats,
    spread: Floats,
    long_centre: Floats,
    long_spread: Floats,
    since: int,
    out: Records,
) -> None:
    """The bands are those of `Habits`."""
    for step in range(since, len(out)):
        for index in range(out.shape[1]):
            now, cell = deviations[step, index], out[step, index]
            raised = (now.whole > now.excess) & (now.whole > tolerance[index])
            cell.forgiven = raised & (now.excess <= forgiven_up_to[index])
            age = min(step - now.started, len(centre) - 1)
            usual, width = centre[age, index], spread[age, index]
            cell.spreads = cell.long_spreads = cell.long_excess = np.nan
            if not math.isfinite(now.whole - usual + width):
                continue
            # One spike is no departure.
            cell.above = min(now.whole - usual, max(CERTAIN_SIGMAS * width, BY_HALF))
            cell.weight = 1 / (width * width)
            total = count = weighted = weights = 0.0
            for at in range(max(step + 1 - LAUNCH_SAMPLES, 0), step + 1):
                then, whole = out[at, index], deviations[at, index].whole
                weighted, weights = weighted + then.above * then.weight, weights + then.weight
                if (step - at < LASTING_SAMPLES) & math.isfinite(whole):
                    total, count = total + whole, count + 1
            cell.spreads = spreads = (total / count - usual) / width
            counts = (step - now.started >= LAUNCH_SAMPLES - LASTING_SAMPLES) & (spreads > 1)
            cell.long_excess = above = (weighted / weights - long_centre[age, index]) * counts
            cell.long_spreads = above / long_spread[age, index]
