"""The new pods beside the stable pods and beside what is usual, step by step."""

import math

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.harm import DOUBLING, LASTING_SAMPLES
from rollwatch.decision.measure.tables import Records, Table
from rollwatch.numerics.kernels import lean_kernel

# By definition: this share of a ceiling is full.
FULL = 0.95


class Deviations(Table):
    """Steps by metrics, on each metric's scale."""

    new: Floats
    stable: Floats
    usual: Floats
    """What the history leads one to expect at this time and this traffic."""
    whole: Floats
    """The excess over the worse of `stable` and `usual`."""
    excess: Floats
    """What is left of that, once what good releases do at this age is forgiven."""
    mix: Floats
    """What was taken off both, since other requests or a sick node explain it."""
    beside_stable: Flags
    """Whether the stable pods have had a value of late."""
    exceeds_tolerance: Flags
    """Whether it is past the tolerance, the floor and the objective."""
    pinned: Flags
    """Whether it is at its ceiling, where it usually is not. That counts as a doubling."""
    seen_once: Flags
    """Whether one earlier day was as bad at this time."""
    inherited: Flags
    """Whether it has been raised ever since before the release."""
    sample: Integers
    """The step of the newest value that was no repeat, or -1."""
    started: Integers
    """The step of the first value since the pods started or started again, or -1."""
    samples_seen: Integers
    """Since then. Those that a dependency explains count too."""


@lean_kernel
def measure_deviations(
    scaled: Floats,
    cycles: Floats,
    first: int,
    values: Floats,
    arrivals: Records,
    metrics: Records,
    baseline: Records,
    allowance: Floats,
    traffic: Records,
    since: int,
    out: Records,
) -> None:
    """`scaled` has each metric of the new and then the stable pods, from `since` on.

    `cycles` has the timetable's, from `first` on. `allowance` is ages by metrics.
    """
    for step in range(since, len(out)):
        for index in range(len(metrics)):
            metric, past, cell = metrics[index], baseline[index], out[step, index]
            served, value = traffic[step, metric.volume], values[0, metric.row, step]
            sign, level, share = metric.sign, past.level, served.share
            skipped = (served.thin & metric.on_requests) | served.skipped
            new = np.nan if skipped else scaled[index, 0, step - since]
            cell.new, cell.stable = new, scaled[index, 1, step - since]
            sample, started, seen, inherited = -1, -1, 0, True
            if step:
                before = out[step - 1, index]
                sample, started, seen = before.sample, before.started, before.samples_seen
                inherited = before.inherited
            if served.restarted & metric.warms_up:
                started, seen = -1, 0
            is_fresh = arrivals[step, metric.row].sampled_until > step
            if (is_fresh | (started < 0)) and not (skipped | math.isnan(value)):
                started, seen = step if started < 0 else started, seen + 1
                sample = sample if math.isnan(new) else step
            cell.sample, cell.started, cell.samples_seen = sample, started, seen
            # The stable pods' mean of late, or the newest value where that is plainly worse.
            total = count = 0.0
            for at in range(max(step + 1 - LASTING_SAMPLES, 0), step + 1):
                theirs = out[at, index].stable
                if not math.isnan(theirs):
                    total, count = total + theirs, count + 1
            stable = cell.stable if cell.stable > total / count + 2 * past.noise else total / count
            usual, alone = level, count == 0
            if metric.load_power and served.requests > past.peak_traffic > 0:
                usual += metric.load_power * math.log(served.requests / past.peak_traffic)
            if past.leader >= 0:
                led = scaled[past.leader, 0, step - since] - baseline[past.leader].level
                usual += np.fmax(sign * led, 0.0)
            usual = np.fmax(usual, cycles[0, index, step - first])
            # Stable pods would show a shift that began earlier, and no longer than it lasts.
            inherited &= alone & (past.inherited > level) & (not new < (level + past.inherited) / 2)
            usual = np.fmax(usual, past.inherited) if inherited else usual
            if metric.per_request & (not metric.linear) & (sign < 0) & (share > 1):
                # Extra requests, such as a crawler's, need bring no outcomes.
                usual += math.log(share)
            reference = np.fmax(usual, stable)
            if metric.is_sum & (share < 1):
                reference -= math.log(np.fmax(share, 1e-3))
            excess = rise = new - reference
            allowed = metric.tolerance
            if metric.linear:
                allowed = np.fmax(allowed, metric.relative_tolerance * reference)
            ceiling = values[0, metric.limit_row, step] if metric.limit_row >= 0 else metric.ceiling
            if value >= FULL * ceiling > 0 and math.exp(reference) < (2 * FULL - 1) * ceiling:
                cell.pinned = (sign > 0) & (not (metric.linear | metric.user_sized))
            excess = DOUBLING if cell.pinned & (excess < DOUBLING) else excess
            cell.usual, cell.whole = usual, excess
            # That nothing at all is done is never a habit.
            if (excess > 0) & (not (metric.is_sum & (value == 0))):
                age = min(step - started, len(allowance) - 1)
                excess = max(excess - allowance[age, index], 0.0)
            cell.excess, cell.beside_stable, cell.inherited = excess, not alone, inherited
            cell.seen_once = alone & (new <= cycles[1, index, step - first] + allowed)
            if excess > allowed:
                change = abs(math.exp(sign * new) - math.exp(sign * reference))
                change = rise / metric.factor if metric.linear else change
                change *= served.requests if metric.per_request else 1.0
                fine = (change < metric.floor) | (sign * (value - metric.objective) <= 0)
                cell.exceeds_tolerance = not fine
