"""What a service's good releases do as their pods age, and how closely they agree."""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from rollwatch.core.derived import once_for
from rollwatch.core.memory import RELEASES, Trace
from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.core.slices import slice_of
from rollwatch.decision.harm import (
    CERTAIN_SIGMAS,
    FEWEST_SAMPLES,
    LASTING_SAMPLES,
    LAUNCH_SAMPLES,
    NOTICEABLE,
    PER_SHARE,
)
from rollwatch.decision.measure.baseline import Baseline
from rollwatch.decision.measure.failures import FAILING_SHARE
from rollwatch.decision.measure.metrics import Metrics
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.kernels import lean_kernel
from rollwatch.numerics.quantiles import MAD_TO_SIGMA, quantile

# With three, one harmful release that was recorded as a success is outvoted.
FEWEST_RELEASES = 3
# Chosen: so many show how much releases differ from each other.
RELEASES_FOR_SPREAD = 5
# Chosen: a habit may run this much late, and two steps in any case.
LATE, LEAST_STEPS = 0.25, 2
# Chosen: failures vary this much from one launch to the next.
MORE_FAILURES = 1.5
# However closely they agree, releases are taken to differ by two percent.
LEAST_SPREAD = 0.02
# Bounds the arrays where a release that was measured by the hour meets one by the second.
MOST_AGES = 720


class Habits(NamedTuple):
    """Ages by metrics, on each metric's scale. The last row holds for all later ages."""

    allowance: Floats
    """The excess that is forgiven."""
    lasting: Floats
    """For each metric, the part of that which is not expected to fade."""
    centre: Floats
    """The usual mean excess of the last five steps. NaN with too few releases."""
    spread: Floats
    """Of that mean, from release to release."""
    long_centre: Floats
    long_spread: Floats
    """The same for twelve steps above `centre`, in which a smaller change stands out."""
    releases: Integers
    """For each metric, how many are remembered."""
    creep: Floats
    """For each metric, how far its level has risen over releases that each added to it, or 0."""


class Releases(NamedTuple):
    """One service's traces, laid on a rollout's steps and metrics."""

    excess: Floats
    """Releases by ages by metrics."""
    level: Floats
    stopped: Flags


def scale_names(metrics: Metrics) -> list[str]:
    forms = metrics.is_share, metrics.linear, metrics.per_request
    return list(np.select(forms, ["share", "linear", "per request"], "log").tolist())


def _laid_out(
    traces: Sequence[Trace], keys: Sequence[tuple[str, int, str]], ages: int, step_seconds: int
) -> Releases:
    places, shape = {key: place for place, key in enumerate(keys)}, (len(traces), len(keys))
    excess = np.full((len(traces), ages, len(keys)), np.nan)
    found = Releases(excess, np.full(shape, np.nan), np.zeros(shape, bool))
    # A file spells a slice `{uri=/a}`, where a source or a client has `{route="/a"}`.
    parts = {(slice_of(name) or name, *rest): place for (name, *rest), place in places.items()}

    @cache
    def matched(*columns: tuple[Any, ...]) -> Integers:
        """Most of a service's traces have the same metrics."""
        known = (
            places.get((name, sign, scale), parts.get((slice_of(name), sign, scale)))
            for name, sign, scale in zip(*columns, strict=True)
        )
        pairs = [(at, place) for at, place in enumerate(known) if place is not None]
        return np.array(pairs, np.int64).reshape(-1, 2).T

    for number, trace in enumerate(traces):
        *names, levels, stopped = zip(*trace.metrics, strict=True) if trace.metrics else ((), ())
        theirs, own = matched(*names)
        rows = np.arange(ages) * step_seconds // trace.step_seconds
        rows = rows[rows < len(trace.excess)]
        excess[number][: len(rows), own] = trace.excess[rows][:, theirs]
        found.level[number, own] = np.array(levels)[theirs]
        found.stopped[number, own] = np.array(stopped)[theirs]
    return found


@lean_kernel
def _running_means(values: Floats, steps: int, sums: Floats, out: Floats) -> None:
    """`sums` has a total and a count for each metric, before the first age and after each."""
    for number in range(len(values)):
        for age in range(values.shape[1]):
            first = age + 1 - steps if age >= steps else 0
            for index in range(values.shape[2]):
                value = values[number, age, index]
                known = math.isfinite(value)
                total = sums[0, age, index] + (value if known else 0.0)
                count = sums[1, age, index] + (1.0 if known else 0.0)
                sums[0, age + 1, index], sums[1, age + 1, index] = total, count
                mean = (total - sums[0, first, index]) / (count - sums[1, first, index])
                out[number, age, index] = mean if known else np.nan


def _lately(excess: Floats, steps: int = LASTING_SAMPLES) -> Floats:
    """At each age that has a value, the mean of the last few."""
    values = np.ascontiguousarray(excess if excess.ndim == 3 else excess[None])
    sums, found = np.zeros((2, values.shape[1] + 1, values.shape[2])), np.empty(values.shape)
    _running_means(values, steps, sums, found)
    return found.reshape(excess.shape)


def _weighted(above: Floats, spread: Floats) -> Floats:
    """The mean of the last twelve, in which the ages at which releases agree count most."""
    weights = np.where(np.isfinite(above), spread**-2.0, np.nan)
    return _lately(above * weights, LAUNCH_SAMPLES) / _lately(weights, LAUNCH_SAMPLES)


def _carried(values: Floats) -> Floats:
    """Each gap holds the value before it."""
    newest = np.where(np.isfinite(values), np.arange(values.shape[-2])[:, None], 0)
    return np.take_along_axis(values, np.maximum.accumulate(newest, axis=-2), axis=-2)


def _widened(heights: Floats) -> Floats:
    """No launch keeps time with the last."""
    found, own = np.zeros(heights.shape), np.flatnonzero((heights > 0).any(axis=0))
    raised = np.fmax(heights[:, own], 0)
    for age in range(len(heights)) if len(own) else ():
        first = max(min(age - LEAST_STEPS, int(np.ceil(age / (1 + LATE)))), 0)
        found[age, own] = raised[first : age + LEAST_STEPS + 1].max(axis=0)
    return found


def _agreement(values: Floats, at_least: int) -> tuple[Floats, Floats]:
    centre = quantile(values, 0.5, 0, at_least)
    return centre, MAD_TO_SIGMA * quantile(np.abs(values - centre), 0.5, 0)


def _when_settled(values: Floats, centre: Floats) -> Floats:
    return quantile(np.where(centre <= centre[-1] + NOTICEABLE, values, np.nan), 0.5)


def _band(means: Floats, counts: Integers) -> tuple[Floats, Floats]:
    centre, spread = map(_carried, _agreement(means, RELEASES_FOR_SPREAD))
    # Starts differ far more than settled pods do, and say nothing of those.
    spread = np.maximum(np.fmax(spread, _when_settled(spread, centre)), LEAST_SPREAD)
    # A spread from few releases is too small as often as not.
    return centre, spread * (1 + 2 / np.maximum(counts, 1))


def _creep(past: Releases, lasting: Floats, level: Floats, tolerance: Floats) -> Floats:
    """What each release adds and the next one inherits is no habit."""
    levels = np.vstack([past.level, level])
    kept, risen = quantile(np.diff(levels, axis=0), 0.5, 0, FEWEST_RELEASES), levels[-1] - levels
    total = quantile(risen[:FEWEST_RELEASES], 0.5, 0)
    creeps = (lasting > NOTICEABLE / 2) & (kept > lasting / 2) & (total > tolerance)
    return np.where(creeps, total, 0)


class Summary(NamedTuple):
    """What releases did, whatever the history of the next one."""

    counts: Integers
    typical: Floats
    scatter: Floats
    lasting: Floats
    seen_twice: Floats
    band: tuple[Floats, Floats]
    long_band: tuple[Floats, Floats]


def _summary(excess: Floats, vouched: Flags, tolerance: Floats) -> Summary:
    counts = np.isfinite(excess).any(axis=1).sum(axis=0)
    # On little word, only what went away by itself is believed.
    believed = vouched[:, None] & (counts >= FEWEST_RELEASES)
    if not believed.all():
        believed |= ~(_carried(_lately(excess, FEWEST_SAMPLES))[:, -1] > tolerance)
        excess = np.where(believed[:, None], excess, np.minimum(excess, 0))
    typical, scatter = _agreement(excess, FEWEST_RELEASES)
    typical = np.where(counts < FEWEST_RELEASES, np.fmin.reduce(excess), _carried(typical))
    smooth = _lately(excess)
    centre, spread = band = _band(smooth, counts)
    seen_twice = -np.sort(-smooth, axis=0)[min(len(smooth) - 1, 1)]
    long_band = _band(_weighted(excess - centre, spread), counts)
    lasting = _carried(_lately(typical))[-1]
    return Summary(counts, typical, scatter, lasting, seen_twice, band, long_band)


def _usual(
    past: Releases, vouched: Flags, own: Integers, metrics: Metrics, baseline: Baseline
) -> Habits:
    tolerance, threshold = metrics.tolerance[own], metrics.harm_threshold[own]
    given = past.excess, vouched, tolerance
    summary = once_for((__name__, *given), partial(_summary, *given))
    counts, typical, scatter, lasting, seen_twice, (centre, spread), long = summary
    creep = _creep(past, lasting, baseline.level[own], tolerance)
    kept = np.where(creep > 0, lasting, 0)
    error = CERTAIN_SIGMAS * baseline.noise[own] / np.sqrt(np.maximum(counts, 1))
    habit = np.where(typical - kept > np.fmax(error, NOTICEABLE), typical - kept, 0)
    failures = metrics.counted[own] | metrics.is_share[own]
    uneven = np.minimum(centre + CERTAIN_SIGMAS * spread - threshold, seen_twice)
    uneven = np.fmax(uneven, _when_settled(uneven, centre))
    # These two are harm at less than a tolerance, so what is forgiven needs a margin of its own.
    margin = np.fmax((MORE_FAILURES - 1) * habit * metrics.is_share[own], 2 * scatter)
    habit += np.fmax(margin, 0) * (habit > 0) * (metrics.is_share[own] | metrics.leaks[own])
    allowance = np.fmax(_widened(habit), (uneven - kept) * ~failures)
    return Habits(allowance, allowance[-1], centre, spread, long[0], long[1], counts, creep)


def _called_normal(past: Releases, own: Integers, metrics: Metrics, baseline: Baseline) -> Floats:
    """Releases by ages by metrics: what each false rollback forgives."""
    tolerance = metrics.tolerance[own]
    # What has become the usual level since is forgiven already.
    absorbed = baseline.level[own] - past.level
    excess = past.excess - np.where(absorbed > tolerance, absorbed, 0)[:, None]
    # A ratio of few requests is often high for one step, and that was not what stopped it.
    around = np.pad(excess, ((0, 0), (1, 1), (0, 0)), constant_values=np.nan)
    paired = np.minimum(excess, np.fmax(around[:, :-2], around[:, 2:]))
    excess = np.where(metrics.is_share[own], paired, excess)
    heights = np.where(metrics.is_share[own], MORE_FAILURES * excess, excess - tolerance)
    return np.asarray(np.maximum(heights, 0) * past.stopped[:, None])


def _ages(traces: Sequence[Trace], step_seconds: int, launch_steps: Floats) -> int:
    longest = max((len(one.excess) * one.step_seconds / step_seconds for one in traces), default=0)
    longest = max(longest, launch_steps.max(initial=0))
    return min(int(longest * (1 + LATE)) + LEAST_STEPS + 2, MOST_AGES) if longest else 1


def habits_of(
    memory: Sequence[Trace],
    roles: Roles,
    metrics: Metrics,
    baseline: Baseline,
    step_seconds: int,
) -> tuple[Habits, dict[int, str]]:
    """Also, by metric, the newest false rollback that forgives more than is usual."""
    launches, series = baseline.excursions, roles.series
    ages, width = _ages(memory, step_seconds, launches.launch_steps), len(metrics.row)
    allowance, (centre, spread, *long) = np.zeros((ages, width)), np.full((4, ages, width), np.nan)
    lasting, creep = np.zeros(width), np.zeros(width)
    found = Habits(
        allowance, lasting, centre, spread, long[0], long[1], np.zeros(width, np.int64), creep
    )
    services, scales = np.array([series[row].service for row in metrics.row]), scale_names(metrics)
    labelled: dict[int, str] = {}
    for service in sorted({one.service for one in memory}):
        traces = [one for one in memory if one.service == service]
        own = np.flatnonzero((services == service) & ~metrics.crashes)
        keys = [(series[metrics.row[at]].metric, int(metrics.sign[at]), scales[at]) for at in own]
        past = _laid_out(traces, keys, ages, step_seconds)
        newest = Releases._make(one[-RELEASES:] for one in past)
        vouched = np.array([one.standing != "unopposed" for one in traces[-RELEASES:]])
        for column, values in zip(
            found, _usual(newest, vouched, own, metrics, baseline), strict=True
        ):
            column[..., own] = values
        if chosen := [place for place, one in enumerate(traces) if one.forgives]:
            each = _called_normal(Releases._make(x[chosen] for x in past), own, metrics, baseline)
            usual = allowance[:, own]
            # Where a habit covers nearly all of it, the labels must not add their extremes.
            beyond = (each > usual + metrics.harm_threshold[own] * usual.any(axis=0)).sum(axis=1)
            beyond *= beyond > usual.any(axis=0)
            each *= (beyond > 0)[:, None]
            for number, place in np.argwhere(beyond).tolist():
                labelled[int(own[place])] = traces[chosen[number]].deployment_id
            allowance[:, own] = np.fmax(usual, _widened(np.fmax.reduce(each)))
            lasting[own] = np.fmax(lasting[own], np.fmax.reduce(_carried(each)[:, -1]))
    # A new pod or route starts as its service does.
    unknown = (metrics.whole >= 0) & (found.releases < FEWEST_RELEASES)
    allowance[:, unknown] = np.fmax(allowance[:, unknown], allowance[:, metrics.whole[unknown]])
    lasting[unknown] = np.fmax(lasting[unknown], lasting[metrics.whole[unknown]])
    # Until releases are remembered, the launches that the history shows stand in for them.
    stands_in = (np.arange(ages)[:, None] < launches.launch_steps) & metrics.warms_up
    stands_in &= (found.releases < FEWEST_RELEASES) & ~roles.of_kind("unknown")[metrics.row]
    np.fmax(allowance, _widened(launches.launch_height * stands_in), out=allowance)
    allowance *= metrics.judged
    np.minimum(allowance, FAILING_SHARE * PER_SHARE, out=allowance, where=metrics.is_share)
    return found, labelled


def start_steps(habits: Habits, metrics: Metrics) -> Integers:
    """For each metric, the age at which its usual start is over. 0 if it has none."""
    raised = habits.allowance >= habits.lasting + metrics.harm_threshold
    first = raised.argmax(axis=0)
    over = ~raised & (np.arange(len(raised))[:, None] > first)
    return np.asarray(over.argmax(axis=0) * (raised.any(axis=0) & (first < FEWEST_SAMPLES)))
