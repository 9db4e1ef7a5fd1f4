"""How far each sample of the history lay above what was expected of it."""

import math
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.harm import LASTING_SAMPLES
from rollwatch.decision.measure.cadence import RECENT_SAMPLES
from rollwatch.decision.measure.cycles import Singles
from rollwatch.decision.measure.samples import Samples
from rollwatch.numerics.kernels import lean_kernel
from rollwatch.numerics.medians import median
from rollwatch.numerics.quantiles import MAD_TO_SIGMA


class Residuals(NamedTuple):
    """An entry for each metric."""

    ordered: Floats
    """From the lowest to the highest, and then NaN."""
    spread: Floats
    """Of five together."""
    swings: Floats
    """Their root mean square. Fewer samples than a shift needs are a spike, and cannot raise it."""
    excess: Floats
    """Each sample, above the level or the cycle."""


def _block_levels(samples: Samples, tolerance: Floats) -> Floats:
    """What each block was expected at: with a lull forgiven, and just as the block before it."""
    rows, width = samples.values.shape
    padded = np.full((rows, -(-width // RECENT_SAMPLES) * RECENT_SAMPLES), np.nan)
    padded[:, -width:] = samples.values
    own = samples.median(padded.reshape(rows, padded.shape[1] // RECENT_SAMPLES, RECENT_SAMPLES))
    before = np.column_stack([own[:, :1], own[:, :-1]])
    before, typical = np.where(np.isnan(before), own, before), median(own)[:, None]
    # After a block that was an incident, the usual level is the better guess.
    before = np.where(own < before, np.maximum(own, np.minimum(before, typical)), before)
    return np.array([np.clip(typical, before, before + tolerance[:, None]), before])


@lean_kernel
def _lay_cycles(recurring: Singles, fresh: Flags, row: Integers, out: Floats) -> None:
    """What recurs at the time of each sample."""
    for index in range(len(out)):
        cycle, is_sample, laid = recurring[index], fresh[row[index]], out[index]
        place, phase = len(laid), 0
        for step in range(len(is_sample) - 1, -1, -1):
            phase = (phase if phase else len(cycle)) - 1
            if is_sample[step] and place:
                place -= 1
                laid[place] = cycle[phase]


@lean_kernel
def _subtract(
    samples: Samples, blocks: Floats, level: Floats, excess: Floats, out: Floats, means: Floats
) -> None:
    """`excess` comes in holding the cycles. `means` is the size of five together, for `blocks`."""
    groups, width = means.shape[2], out.shape[1]
    ahead = blocks.shape[2] * RECENT_SAMPLES - groups * LASTING_SAMPLES
    for index in range(len(out)):
        values, flip = samples.values[samples.row[index]], samples.flip[index]
        residuals, above = out[index], excess[index]
        for group in range(groups):
            block = (ahead + group * LASTING_SAMPLES) // RECENT_SAMPLES
            raised, plain = blocks[0, index, block], blocks[1, index, block]
            total, plain_total, count = 0.0, 0.0, 0.0
            end = width - (groups - 1 - group) * LASTING_SAMPLES
            for place in range(end - LASTING_SAMPLES if group else 0, end):
                value, cycle = flip * values[place], above[place]
                residuals[place] = residual = value - np.fmax(raised, cycle)
                above[place] = value - np.fmax(level[index], cycle)
                if not math.isnan(value):
                    total, plain_total = total + residual, plain_total + (value - plain)
                    count += 1.0
            means[0, index, group] = abs(total / count)
            means[1, index, group] = abs(plain_total / count)


@lean_kernel
def _swings(ordered: Floats, counts: Integers, out: Floats) -> None:
    for index in range(len(out)):
        values, low, high = ordered[index], 0, counts[index] - 1
        highest = total = 0.0
        for _ in range(LASTING_SAMPLES if len(values) > LASTING_SAMPLES else len(values)):
            if low > high:
                highest = 0.0
            elif -values[low] > values[high]:
                highest, low = abs(values[low]), low + 1
            else:
                highest, high = abs(values[high]), high - 1
        for place in range(low, high + 1):
            total += values[place] * values[place]
        spikes = counts[index] - (high + 1 - low)
        out[index] = math.sqrt((total + spikes * highest * highest) / counts[index])


def residuals_of(
    samples: Samples,
    counts: Integers,
    recurring: Singles,
    level: Floats,
    tolerance: Floats,
    sawtooth: Flags,
) -> Residuals:
    """Those of a `sawtooth` are taken from its level, which is its top."""
    shape = len(level), samples.values.shape[1]
    excess, residuals = np.full(shape, np.nan), np.empty(shape)
    means = np.empty((2, len(level), -(-shape[1] // LASTING_SAMPLES)))
    _lay_cycles(np.ascontiguousarray(recurring), samples.fresh, samples.row, excess)
    _subtract(samples, _block_levels(samples, tolerance), level, excess, residuals, means)
    residuals.sort()
    ends = residuals[:, 0], residuals[np.arange(len(level)), np.maximum(counts - 1, 0)]
    # A series that has got better for good stays under what is expected, and that is no noise.
    spread = MAD_TO_SIGMA * np.fmin(*median(means))
    # A steady climb leaves every sample a little high, but none of them far.
    spread = np.fmin(spread, np.fmax(*np.abs(ends)) / 2)
    if sawtooth.any():
        teeth = samples.by_metric(samples.values, sawtooth)
        residuals[sawtooth] = np.sort(teeth - level[sawtooth, None])
    _swings(residuals, counts, swings := np.empty(len(level)))
    return Residuals(residuals, spread, swings, excess)
