"""What is usual for each metric, and how much it wanders. It is taken from the history, once."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rollwatch.core.derived import once_for
from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.harm import CERTAIN_SIGMAS, LASTING_SAMPLES, PER_SHARE
from rollwatch.decision.measure.cadence import LONGER_SAMPLES, RECENT_SAMPLES
from rollwatch.decision.measure.cycles import Timetable, cycles_of
from rollwatch.decision.measure.excursions import Excursions, excursions_of
from rollwatch.decision.measure.history import NOISE_SAMPLES, History
from rollwatch.decision.measure.metrics import Metrics
from rollwatch.decision.measure.residuals import residuals_of
from rollwatch.decision.measure.samples import Samples
from rollwatch.numerics.medians import median
from rollwatch.numerics.quantiles import MAD_TO_SIGMA, mean, quantile

# The quantile that stands for memory's plateau, and for the traffic that a service has carried.
HIGH = 0.9
# Chosen: how closely a series of unknown kind must have moved with the CPU to follow it.
CORRELATED = 0.6
# The shares of the history that lie above the entries of `tails`.
TAILS = tuple(0.5**power for power in range(1, 11))


class Baseline(NamedTuple):
    """An entry for each metric, on its scale."""

    points: Integers
    samples: Integers
    level: Floats
    inherited: Floats
    """The level just before the release, where that was plainly worse. Otherwise NaN."""
    noise: Floats
    """From sample to sample."""
    drift: Floats
    """What averaging does not remove."""
    rise: Floats
    """The usual change from sample to sample."""
    tails: Floats
    rate_error: Floats
    """For counted failures: how much higher their usual rate may really be."""
    dispersion: Floats
    """For counted failures: their variance, against that of chance."""
    traffic: Floats
    peak_traffic: Floats
    """Requests above this explain a rise."""
    leader: Integers
    """The metric that stands in for the volume, or -1."""
    excursions: Excursions


def _levels(samples: Samples, tolerance: Floats) -> tuple[Floats, Floats]:
    """The level of late, unless that was a fault which has ended. Then also without a lull."""
    latest, recent, longer = (
        samples.median(samples.values[:, -count:])
        for count in (LASTING_SAMPLES, RECENT_SAMPLES, LONGER_SAMPLES)
    )
    level = np.minimum(recent, np.maximum(latest, longer))
    return level, np.clip(longer, level, level + tolerance)


def _usual_rate(events: Floats, trials: Floats) -> tuple[float, float, float]:
    """Events for each trial, less incidents. Then its margin of error, and their dispersion."""
    known = np.isfinite(events) & (trials > 0)
    if not known.any():
        return np.nan, np.nan, 1.0
    events, trials = events[known], trials[known]
    block = np.arange(len(events))[::-1] // 10
    totals, volumes = np.bincount(block, events), np.bincount(block, trials)
    # A median of rare events is 0, so the level only tells which samples to pool.
    lately = (totals / volumes)[:12]
    level = min(np.quantile(one, 0.5, method="lower") for one in (lately, totals / volumes))
    calm = (totals <= 2 * level * volumes + CERTAIN_SIGMAS * (np.sqrt(level * volumes) + 1))[block]
    total, volume = events[calm].sum(), trials[calm].sum()
    dispersion = np.square(events[calm] - trials[calm] * total / volume).sum() / (total or 1)
    return total / volume, (1 + 2 * np.sqrt(total)) / volume, max(dispersion, 1.0)


def _settled(history: History) -> Flags:
    """The steps that no earlier release was starting in. Its crash loop is too few to stand out."""
    settled = np.ones(history.measured.shape[1], bool)
    for launch in history.launches:
        settled[launch : launch + RECENT_SAMPLES] = False
    return settled if settled.sum() >= 2 * LASTING_SAMPLES else np.ones(len(settled), bool)


def _leaders(samples: Samples, metrics: Metrics, followers: Flags, cpu: Flags) -> Integers:
    """With no volume to go by, a series of unknown kind that has moved with the CPU follows it."""
    leaders, past = np.full(len(cpu), -1), samples.week[:, -samples.fresh.shape[1] :]
    for index in np.flatnonzero(followers & cpu.any()):
        for leader in np.flatnonzero(cpu & (metrics.service == metrics.service[index]))[:1]:
            pair = samples.by_metric(past, np.array([index, leader]))
            pair -= mean(pair, 1)[:, None]
            together = metrics.sign[index] * mean(pair.prod(axis=0))
            if together > CORRELATED * np.sqrt(mean(np.square(pair), 1).prod()):
                leaders[index] = leader
    return leaders


def _worked_out(
    history: History, metrics: Metrics, unknown: Flags, cpu: Flags
) -> tuple[Baseline, Timetable]:
    samples = Samples.of(history, metrics)
    values, row = samples.values, samples.row
    past = samples.week[:, -history.measured.shape[1] :]
    count = np.minimum(np.count_nonzero(samples.fresh, axis=1), values.shape[1])[row]
    typical, changes = samples.median(values), np.diff(values)
    noise = np.nan_to_num(MAD_TO_SIGMA * median(np.abs(changes)) / np.sqrt(2))[row]
    lately, level = _levels(samples, metrics.tolerance)
    # Memory climbs to a plateau, or in a sawtooth, and is judged against their top.
    leaks, sawtooth = metrics.leaks, metrics.leaks.copy()
    if leaks.any():
        level[leaks] = np.fmax(level[leaks], quantile(values[row[leaks]], HIGH, 1))
        own = changes[row[leaks]]
        sawtooth[leaks] = (own > 0).sum(axis=1) > 2 * (own <= 0).sum(axis=1)
    # Answers that were empty for a while were a fault, and not the size to grow from.
    np.fmax(level, typical, out=level, where=metrics.answers & (metrics.sign > 0))
    clear = np.fmin(typical, level) + CERTAIN_SIGMAS * noise
    cycles = cycles_of(samples, lately, clear, metrics.warms_up, history.step_seconds)
    residuals = residuals_of(samples, count, cycles.recurring, level, metrics.tolerance, sawtooth)
    places = np.rint(np.maximum(count - 1, 0)[:, None] * (1 - np.array(TAILS))).astype(np.intp)
    tails = np.take_along_axis(residuals.ordered, places, 1)
    # With no volume to go by, any swing that a series has made may have been load.
    traffic = history.usual_requests[metrics.volume]
    blind = np.isnan(traffic) & metrics.warms_up
    spread = np.fmax(residuals.spread, blind * residuals.swings)
    # A short history may show less noise than there is, and so more drift.
    by_chance = np.where(blind, 1, 1 / LASTING_SAMPLES) * (
        1 + 2 * CERTAIN_SIGMAS / np.sqrt(count + 1)
    )
    drift = np.sqrt(np.fmax(spread**2 - noise**2 * by_chance, 0))
    drift[sawtooth] = np.fmin(drift, np.fmax(tails[:, -1], 0) / 2)[sawtooth]
    rate_error, dispersion, fresh = np.zeros(len(row)), np.ones(len(row)), samples.fresh[row]
    for index in np.flatnonzero(metrics.counted | metrics.crashes):
        events = history.measured[metrics.row[index], fresh[index]] * metrics.per_step[index]
        trials = np.ones(len(events))
        if metrics.crashes[index]:
            trials = _settled(history)[fresh[index]] * 1.0
        if metrics.is_share[index]:
            trials = history.volumes[metrics.volume[index], fresh[index]]
            events = np.maximum(past[row[index], fresh[index]], 0) / PER_SHARE * trials
        rate, rate_error[index], dispersion[index] = _usual_rate(
            events[-NOISE_SAMPLES:], trials[-NOISE_SAMPLES:]
        )
        as_count = np.log(np.maximum(rate / metrics.per_step[index], np.finfo(np.float32).tiny))
        level[index] = rate * PER_SHARE if metrics.is_share[index] else as_count
    latest = samples.by_metric(values[:, -2:])
    clearly = np.fmax(CERTAIN_SIGMAS * noise, metrics.tolerance)
    busy = np.fmax(quantile(history.week_volumes, HIGH, 1)[metrics.volume], traffic)
    baseline = Baseline(
        points=np.count_nonzero(np.isfinite(past), axis=1)[row],
        samples=count,
        level=level,
        inherited=np.where(latest.min(axis=1) > level + clearly, latest.max(axis=1), np.nan),
        noise=noise,
        drift=drift,
        rise=np.nan_to_num(samples.median(changes)),
        tails=tails,
        rate_error=rate_error,
        dispersion=dispersion,
        traffic=traffic,
        peak_traffic=np.where(metrics.on_requests, busy, traffic),
        leader=_leaders(
            samples, metrics, blind & unknown & ~metrics.linear, cpu & (metrics.sign > 0)
        ),
        excursions=excursions_of(residuals.excess, fresh, metrics, history.launches),
    )
    return baseline, Timetable(
        cycles.expected, cycles.highest, clear[:, None], history.step_seconds
    )


def baseline_of(
    history: History, metrics: Metrics, unknown: Flags, cpu: Flags
) -> tuple[Baseline, Timetable]:
    """`unknown` and `cpu` mark the metrics of those kinds. Rollouts with one history share it."""
    # `measured` and `volumes` are the ends of the week, and as long as `fresh`.
    past = history.week, history.week_volumes, history.fresh, history.usual_requests
    inputs = __name__, history.step_seconds, *past, history.launches, *metrics, unknown, cpu
    return once_for(inputs, partial(_worked_out, history, metrics, unknown, cpu))
