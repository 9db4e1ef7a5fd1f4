"""What is counted and not compared: restarts, silent steps, and steps past a user's limit."""

import math
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.harm import FEWEST_SAMPLES
from rollwatch.decision.measure.cadence import patience
from rollwatch.decision.measure.history import History
from rollwatch.decision.measure.metrics import Metrics
from rollwatch.decision.measure.tables import Records, Table
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.kernels import lean_kernel

# By definition: restarts within half an hour belong to one loop.
LOOP_SECONDS = 1800


class Bounds(NamedTuple):
    """An entry for each metric."""

    patience: Integers
    lowest: Floats
    highest: Floats
    least_requests: Floats
    """Under which a step breaks no limit."""
    as_sent: Flags
    """Whether its limit is meant for the values as they are sent, and not for their increases."""


class Events(Table):
    """Steps by metrics."""

    restarts: Floats
    """Of late, beyond what the history and the stable pods explain."""
    restart_steps: Floats
    """The steps over which they came."""
    silent_steps: Floats
    """In a row, while other series went on."""
    breaches: Floats
    """Values in a row past a limit."""


def bounds_of(history: History, metrics: Metrics, roles: Roles) -> Bounds:
    # A ratio of a few requests says little, but only a declared volume may excuse it.
    declared = np.append(roles.declared, False)[roles.volume_row][roles.families.volume_of]
    least = roles.thin_below()[roles.service] * (declared & roles.on_requests)
    # What only looks like a counter may be a gauge that rises, if its past keeps the limit.
    last = history.sent[:, -1]
    as_sent = np.array([one.counter_by_values for one in roles.meanings], bool)
    as_sent &= ~((last < roles.lowest) | (last > roles.highest))
    by_series = (
        patience(history.week, roles.on_requests),
        roles.lowest,
        roles.highest,
        least,
        as_sent,
    )
    return Bounds._make(one[metrics.row] for one in by_series)


@lean_kernel
def measure_events(
    sent: Floats,
    values: Floats,
    deviations: Records,
    traffic: Records,
    metrics: Records,
    baseline: Records,
    bounds: Records,
    step_seconds: int,
    since: int,
    out: Records,
) -> None:
    """`sent` and `values` are those of the new pods, and then of the stable pods."""
    loop_steps = max(LOOP_SECONDS // step_seconds, 2 * FEWEST_SAMPLES)
    for step in range(since, len(out)):
        for index in range(len(metrics)):
            # At the first step, `before` is the cell itself, which is still zeros.
            metric, cell, before = metrics[index], out[step, index], out[max(step - 1, 0), index]
            row, served, bound = metric.row, traffic[step, metric.volume], bounds[index]
            value = values[0, row, step]
            if math.isnan(value):
                # With no requests there is no latency, and that is not a lost series.
                excused = served.skipped | (metric.on_requests & (served.requests == 0))
                expected = (bound.patience > 0) | (not math.isnan(values[1, row, step]))
                silent = expected & (not excused) & served.any_heard
                cell.silent_steps = before.silent_steps + silent
            value, cell.breaches = sent[0, row, step] if bound.as_sent else value, before.breaches
            excused = served.skipped | (served.requests < bound.least_requests)
            if math.isfinite(value) & (not excused):
                breaks = (value < bound.lowest) | (value > bound.highest)
                cell.breaches = (cell.breaches + 1) * breaks
            if not metric.crashes:
                continue
            # The most restarts in any stretch up to this step.
            most = own = others = count = 0.0
            usual = np.fmax(math.exp(baseline[index].level) * metric.per_step, 0.0)
            times = max(2.0, math.exp(metric.tolerance))
            for age in range(min(loop_steps, step + 1)):
                value, then = values[0, row, step - age], deviations[step - age, index]
                others += np.fmax(values[1, row, step - age] * metric.per_step, 0.0)
                # A rate adds up over every step, but a repeated count is the same restarts again.
                counts = ((then.sample == step - age) | metric.is_rate) & (not math.isnan(then.new))
                if counts & (value > 0) & (not value <= metric.objective):
                    own, count = own + value * metric.per_step, count + 1
                    due, floor = max(usual * (age + 1), others), metric.floor * metric.per_step
                    more = own - max(times * due + 4 * math.sqrt(due), floor * count)
                    if more > most:
                        cell.restarts, cell.restart_steps, most = more, count, more
