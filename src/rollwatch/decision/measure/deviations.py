"""The new pods beside the stable pods and beside what is usual, step by step."""

from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.harm import DOUBLING, LASTING_SAMPLES
from rollwatch.decision.measure.baseline import Baseline
from rollwatch.decision.measure.metrics import Metrics
from rollwatch.decision.measure.traffic import Traffic
from rollwatch.numerics.kernels import kernel

# By definition: this share of a ceiling is full.
FULL = 0.95


class Deviations(NamedTuple):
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


@kernel
def _stable_level(stable: Floats, noise: float) -> float:
    """The stable pods' mean of late, or the newest value where that is plainly worse."""
    total = count = 0.0
    for value in stable[-LASTING_SAMPLES:]:
        if not np.isnan(value):
            total, count = total + value, count + 1
    return stable[-1] if stable[-1] > total / count + 2 * noise else total / count


@kernel
def measure_deviations(
    scaled: Floats,
    cycles: Floats,
    values: Floats,
    fresh: Flags,
    metrics: Metrics,
    baseline: Baseline,
    allowance: Floats,
    traffic: Traffic,
    since: int,
    out: Deviations,
) -> None:
    """`scaled` has the new and then the stable pods' metrics, and `cycles` the timetable's.

    Both begin at `since`. `allowance` is ages by metrics.
    """
    for index, row in enumerate(metrics.row):
        owner, sign, level = metrics.volume[index], metrics.sign[index], baseline.level[index]
        leader = baseline.leader[index]
        for step in range(since, values.shape[1]):
            requests, share = traffic.requests[step, owner], traffic.share[step, owner]
            thin = traffic.thin[step, owner] and metrics.on_requests[index]
            skipped = thin or traffic.skipped[step, owner]
            new = np.nan if skipped else scaled[0, index, step - since]
            out.new[step, index], out.stable[step, index] = new, scaled[1, index, step - since]
            sample = out.sample[step - 1, index] if step else -1
            started = out.started[step - 1, index] if step else -1
            seen = out.samples_seen[step - 1, index] if step else 0
            if traffic.restarted[step, owner] and metrics.warms_up[index]:
                started, seen = -1, 0
            if not (skipped or np.isnan(values[row, step])) and (fresh[row, step] or started < 0):
                started, seen = step if started < 0 else started, seen + 1
                sample = sample if np.isnan(new) else step
            out.sample[step, index], out.started[step, index] = sample, started
            out.samples_seen[step, index] = seen
            stable = _stable_level(out.stable[: step + 1, index], baseline.noise[index])
            usual, highest = level, cycles[1, index, step - since]
            if metrics.load_power[index] and requests > baseline.peak_traffic[index] > 0:
                usual += metrics.load_power[index] * np.log(requests / baseline.peak_traffic[index])
            if leader >= 0:
                usual += np.fmax(
                    sign * (scaled[0, leader, step - since] - baseline.level[leader]), 0.0
                )
            usual = np.fmax(usual, cycles[0, index, step - since])
            # Stable pods would show a shift that began earlier, and no longer than it lasts.
            inherited = np.isnan(stable) and (step == 0 or out.inherited[step - 1, index])
            inherited &= baseline.inherited[index] > level
            inherited &= not new < (level + baseline.inherited[index]) / 2
            usual = np.fmax(usual, baseline.inherited[index]) if inherited else usual
            if metrics.per_request[index] and not metrics.linear[index] and sign < 0 and share > 1:
                # Extra requests, such as a crawler's, need bring no outcomes.
                usual += np.log(share)
            reference = np.fmax(usual, stable)
            if metrics.is_sum[index] and share < 1:
                reference -= np.log(max(share, 1e-3))
            excess, allowed = new - reference, metrics.tolerance[index]
            change = abs(np.exp(sign * new) - np.exp(sign * reference))
            change *= requests if metrics.per_request[index] else 1
            if metrics.linear[index]:
                allowed = max(allowed, metrics.relative_tolerance[index] * reference)
                change = (
                    excess / metrics.factor[index] * (requests if metrics.per_request[index] else 1)
                )
            limit = metrics.limit_row[index]
            ceiling = values[limit, step] if limit >= 0 else metrics.ceiling[index]
            pinned = (
                values[row, step] >= FULL * ceiling > 0
                and np.exp(reference) < (2 * FULL - 1) * ceiling
            )
            out.pinned[step, index] = pinned = (
                pinned and sign > 0 and not (metrics.linear[index] or metrics.user_sized[index])
            )
            excess = np.maximum(excess, DOUBLING) if pinned else excess
            out.usual[step, index], out.whole[step, index] = usual, excess
            # That nothing at all is done is never a habit.
            if excess > 0 and not (metrics.is_sum[index] and values[row, step] == 0):
                excess = max(excess - allowance[min(step - started, len(allowance) - 1), index], 0)
            out.excess[step, index], out.mix[step, index] = excess, 0
            out.beside_stable[step, index], out.inherited[step, index] = (
                not np.isnan(stable),
                inherited,
            )
            out.seen_once[step, index] = np.isnan(stable) and new <= highest + allowed
            out.exceeds_tolerance[step, index] = excess > allowed and not (
                change < metrics.floor[index]
                or sign * (values[row, step] - metrics.objective[index]) <= 0
            )
