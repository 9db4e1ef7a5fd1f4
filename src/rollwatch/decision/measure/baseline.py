"""What is usual for each metric, and how much it wanders. It is taken from the history, once."""

from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.harm import CERTAIN_SIGMAS, LASTING_SAMPLES, PER_SHARE
from rollwatch.decision.measure.cadence import LONGER_SAMPLES, RECENT_SAMPLES, newest
from rollwatch.decision.measure.cycles import Timetable, cycles_of
from rollwatch.decision.measure.excursions import Excursions, excursions_of
from rollwatch.decision.measure.history import NOISE_SAMPLES, History
from rollwatch.decision.measure.metrics import Metrics, to_scale
from rollwatch.numerics.quantiles import MAD_TO_SIGMA, mean, quantile, sorted_quantiles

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


def level_of(samples: Floats, tolerance: Floats | float) -> Floats:
    """The level of late, unless that was a fault which has ended, or a lull."""
    latest, recent, longer = (
        quantile(samples[:, -count:], 0.5, 1)
        for count in (LASTING_SAMPLES, RECENT_SAMPLES, LONGER_SAMPLES)
    )
    level = np.minimum(recent, np.maximum(latest, longer))
    return np.asarray(np.clip(longer, level, level + tolerance))


def _blocks(values: Floats, length: int) -> Floats:
    padded = np.pad(values, ((0, 0), (-values.shape[1] % length, 0)), constant_values=np.nan)
    return padded.reshape(len(values), padded.shape[1] // length, length)


def _spread(values: Floats) -> Floats:
    return np.asarray(MAD_TO_SIGMA * quantile(np.abs(values), 0.5, 1))


def _residuals(samples: Floats, recurring: Floats, tolerance: Floats) -> tuple[Floats, Floats]:
    """How far each sample lay above what was expected of it, and the spread of five together."""
    own = quantile(_blocks(samples, RECENT_SAMPLES), 0.5, 2)
    before = np.column_stack([own[:, :1], own[:, :-1]])
    before, typical = np.where(np.isnan(before), own, before), quantile(own, 0.5, 1)[:, None]
    # After a block that was an incident, the usual level is the better guess.
    before = np.where(own < before, np.maximum(own, np.minimum(before, typical)), before)
    raised, plain = (
        np.repeat(one, RECENT_SAMPLES, 1)[:, -samples.shape[1] :]
        for one in (np.clip(typical, before, before + tolerance[:, None]), before)
    )
    residuals = samples - np.fmax(raised, recurring)
    # A series that has got better for good stays under what is expected, and that is no noise.
    spreads = [
        _spread(mean(_blocks(one, LASTING_SAMPLES), 2)) for one in (residuals, samples - plain)
    ]
    # A steady climb leaves every sample a little high, but none of them far.
    return residuals, np.fmin.reduce([*spreads, np.fmax.reduce(np.abs(residuals), axis=1) / 2])


def _swings(residuals: Floats) -> Floats:
    """Their root mean square. Fewer samples than a shift needs are a spike, and cannot raise it."""
    sizes = np.abs(residuals)
    highest = np.sort(np.nan_to_num(sizes), axis=1)[:, -LASTING_SAMPLES:][:, :1]
    return np.asarray(np.sqrt(mean(np.square(np.minimum(sizes, highest)), 1)))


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


def _leaders(past: Floats, metrics: Metrics, followers: Flags, cpu: Flags) -> Integers:
    """With no volume to go by, a series of unknown kind that has moved with the CPU follows it."""
    leaders = np.full(len(past), -1)
    for index in np.flatnonzero(followers):
        for leader in np.flatnonzero(cpu & (metrics.service == metrics.service[index]))[:1]:
            pair = past[[index, leader]] - mean(past[[index, leader]], 1)[:, None]
            together = metrics.sign[index] * mean(pair.prod(axis=0))
            if together > CORRELATED * np.sqrt(mean(np.square(pair), 1).prod()):
                leaders[index] = leader
    return leaders


def baseline_of(
    history: History, metrics: Metrics, unknown: Flags, cpu: Flags
) -> tuple[Baseline, Timetable]:
    """`unknown` and `cpu` mark the metrics of those kinds."""
    week = to_scale(history.week, history.week_volumes, metrics)
    past = week[:, -history.measured.shape[1] :].copy()
    fresh = history.fresh[metrics.row] & ~np.isnan(past)
    samples = newest(past, fresh, NOISE_SAMPLES)
    count, changes = np.isfinite(samples).sum(axis=1), np.diff(samples)
    level, noise = (
        level_of(samples, metrics.tolerance),
        np.nan_to_num(_spread(changes) / np.sqrt(2)),
    )
    # Memory climbs to a plateau, or in a sawtooth, and is judged against their top.
    level[metrics.leaks] = np.fmax(level[metrics.leaks], quantile(samples[metrics.leaks], HIGH, 1))
    # Answers that were empty for a while were a fault, and not the size to grow from.
    sizes = metrics.answers & (metrics.sign > 0)
    level[sizes] = np.fmax(level[sizes], quantile(samples[sizes], 0.5, 1))
    clear = (np.fmin(quantile(samples, 0.5, 1), level) + CERTAIN_SIGMAS * noise)[:, None]
    cycles = cycles_of(week, level_of(samples, 0), history.step_seconds)
    recurring, expected, highest = (np.where(one > clear, one, np.nan) for one in cycles)
    # Failures on one earlier day were an incident.
    expected[~metrics.warms_up], highest[~metrics.warms_up] = recurring[~metrics.warms_up], np.nan
    recurring = recurring[:, np.arange(-past.shape[1], 0) % recurring.shape[1]]
    recurring = newest(np.ascontiguousarray(recurring), fresh, NOISE_SAMPLES)
    residuals, spread = _residuals(samples, recurring, metrics.tolerance)
    sawtooth = metrics.leaks & ((changes > 0).sum(axis=1) > 2 * (changes <= 0).sum(axis=1))
    residuals[sawtooth] = samples[sawtooth] - level[sawtooth, None]
    tails = sorted_quantiles(residuals, 1 - np.array(TAILS))
    # With no volume to go by, any swing that a series has made may have been load.
    traffic = history.usual_requests[metrics.volume]
    blind = np.isnan(traffic) & metrics.warms_up
    spread = np.fmax(spread, blind * _swings(residuals))
    # A short history may show less noise than there is, and so more drift.
    by_chance = np.where(blind, 1, 1 / LASTING_SAMPLES) * (
        1 + 2 * CERTAIN_SIGMAS / np.sqrt(count + 1)
    )
    drift = np.sqrt(np.fmax(spread**2 - noise**2 * by_chance, 0))
    drift[sawtooth] = np.fmin(drift, np.fmax(tails[:, -1], 0) / 2)[sawtooth]
    rate_error, dispersion = np.zeros(len(past)), np.ones(len(past))
    for index in np.flatnonzero(metrics.counted | metrics.crashes):
        events = history.measured[metrics.row[index], fresh[index]] * metrics.per_step[index]
        trials = np.ones(len(events))
        if metrics.crashes[index]:
            trials = _settled(history)[fresh[index]] * 1.0
        if metrics.is_share[index]:
            trials = history.volumes[metrics.volume[index], fresh[index]]
            events = np.maximum(past[index, fresh[index]], 0) / PER_SHARE * trials
        rate, rate_error[index], dispersion[index] = _usual_rate(
            events[-NOISE_SAMPLES:], trials[-NOISE_SAMPLES:]
        )
        as_count = np.log(np.maximum(rate / metrics.per_step[index], np.finfo(np.float32).tiny))
        level[index] = rate * PER_SHARE if metrics.is_share[index] else as_count
    latest = samples[:, -2:].min(axis=1)
    clearly = np.fmax(CERTAIN_SIGMAS * noise, metrics.tolerance)
    busy = np.fmax(quantile(history.week_volumes, HIGH, 1)[metrics.volume], traffic)
    baseline = Baseline(
        points=np.isfinite(past).sum(axis=1),
        samples=count,
        level=level,
        inherited=np.where(latest > level + clearly, samples[:, -2:].max(axis=1), np.nan),
        noise=noise,
        drift=drift,
        rise=np.nan_to_num(quantile(changes, 0.5, 1)),
        tails=tails,
        rate_error=rate_error,
        dispersion=dispersion,
        traffic=traffic,
        peak_traffic=np.where(metrics.on_requests, busy, traffic),
        leader=_leaders(past, metrics, blind & unknown & ~metrics.linear, cpu & (metrics.sign > 0)),
        excursions=excursions_of(
            samples - np.fmax(level[:, None], recurring), fresh, metrics, history.launches
        ),
    )
    return baseline, Timetable(expected, highest, clear, history.step_seconds)
