"""What the newest samples of a metric show together: a shift, a fade, spikes or growth."""

from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.harm import (
    CERTAIN_NATS,
    CERTAIN_SIGMAS,
    DOUBLING,
    FEWEST_SAMPLES,
    GROSS,
    LASTING_SAMPLES,
    LAUNCH_SAMPLES,
    LAUNCH_SECONDS,
    NOTICEABLE,
    SHORTEST_SECONDS,
)
from rollwatch.decision.measure.baseline import HIGH, TAILS, Baseline
from rollwatch.decision.measure.deviations import Deviations
from rollwatch.decision.measure.metrics import Metrics
from rollwatch.decision.measure.traffic import Traffic
from rollwatch.numerics.kernels import kernel
from rollwatch.numerics.quantiles import MAD_TO_SIGMA

MOST_SAMPLES = 4 * LAUNCH_SAMPLES
# Chosen: standard errors from no change at all, which matter where the noise dwarfs the tolerance.
REAL_SIGMAS = 4.5
# Even a constant is taken to vary by a percent.
LEAST_NOISE = 0.01
# Chosen: a sample belongs to a shift at this share of its size, and growth has not slowed while
# it keeps this share of its pace.
MOST_OF = 0.7
# Room for four spikes that come every fifth sample, and enough to measure a swing.
SPIKE_SAMPLES = 16
# Chosen: how much of its tail a quantile's reference may have, just short of hopping itself.
NEAR_EDGE = 0.8
# Chosen: among many slices, some have a tail that sits on a bucket's edge, and hops this often.
SLICE_HOP = 0.35
# One failure may be all that a thin route's ratio shows, for the whole window of its rate.
NARROW_SAMPLES = 7
# Chosen: the requests that show a slice to be twice as slow, and how many times its tail counts.
SLICE_REQUESTS, TAIL_REQUESTS = 30, 10


class Shapes(NamedTuple):
    """Steps by metrics. A step with no new sample repeats the row before it."""

    effect: Floats
    """The excess over that stretch of the newest samples which comes closest to harm."""
    error: Floats
    certainty: Floats
    """1 where it is surely past the tolerance, and unlike the history."""
    duration: Floats
    """1 where it has lasted."""
    samples: Floats
    """Since the pods started, up to `MOST_SAMPLES`."""
    run_samples: Floats
    """How many of the newest are past the tolerance, in a row."""
    launch: Floats
    """How much of the time for a start has gone. Infinite if the run began after a sound start."""
    pace: Floats
    """The share of the run's excess that its present trend would take off in a launch's time."""
    spikes: Floats
    swing: Floats
    """The noise, against what the history or the stable pods show."""
    growth_samples: Floats
    """For how many it has grown without slowing, and faster than it usually does."""
    growth: Floats
    """By how much in those, as a share of the reference."""


class Sizes(NamedTuple):
    tolerance: float
    harm_threshold: float
    lasting_samples: int
    in_a_row: int
    tails: Floats
    history_samples: int
    doubt: float


class Samples(NamedTuple):
    """One metric's, newest first. `seconds` is how long ago each began."""

    excess: Floats
    over: Flags
    seconds: Floats
    noise: float
    drift: float
    hop: float
    requests: Floats
    """Behind each, for a slice. Otherwise infinite."""
    seen: Integers
    """Each one's number. A dependency has explained those that are skipped."""


@kernel
def _hop_chance(quantile: float, requests: float) -> float:
    """How often a high quantile of so few requests lands in a tail that is no heavier."""
    mean = NEAR_EDGE * (1 - quantile) * requests
    if not 0 < mean < 100:
        return 0.0
    term = below = np.exp(-mean)
    for count in range(1, int((1 - quantile) * requests) + 1):
        term *= mean / count
        below += term
    return float(1 - below)


@kernel
def _surprise(count: int, samples: int, chance: float) -> float:
    """How unlikely it is, in nats, that so many of the samples did what one does by this chance."""
    seen = count / samples
    if seen <= chance:
        return 0.0
    rest = (1 - seen) * np.log((1 - seen) / (1 - chance)) if seen < 1 else 0.0
    return float(samples * (seen * np.log(seen / chance) + rest))


@kernel
def _chance(tails: Floats, samples: int, level: float) -> float:
    """The share of the history that lay this far above what was expected."""
    chance = TAILS[0]
    for place, tail in enumerate(TAILS):
        chance = chance if tails[place] >= level else tail
    return max(chance, 1 / (samples + 1)) if samples else TAILS[2]


@kernel
def _noise(values: Floats) -> float:
    changes = np.diff(values)
    changes = changes[~np.isnan(changes)]
    return MAD_TO_SIGMA / np.sqrt(2) * float(np.median(np.abs(changes))) if len(changes) else 0.0


@kernel
def _shift(samples: Samples, size: int, sizes: Sizes) -> tuple[float, float, float, float]:
    """The effect, error, certainty and duration of the newest `size` samples."""
    excess, noise, middle = samples.excess[:size], samples.noise, np.median(samples.excess[:size])
    effect = np.clip(excess, middle - 2 * noise, middle + 2 * noise).mean()
    # What has come down since counts only as far as it is still there.
    effect = min(effect, excess[: -(-size // 3)].mean() + noise)
    error = np.sqrt(samples.drift**2 + noise**2 / size)
    mark = max(sizes.tolerance, MOST_OF * middle)
    high = ((excess > mark) & samples.over[:size]).sum()
    if not samples.over[0] or 2 * high <= size:
        return effect, error, 0.0, 0.0
    chance = max(_chance(sizes.tails, sizes.history_samples, mark), samples.hop)
    sigmas = min(effect / REAL_SIGMAS, (effect - sizes.tolerance) / CERTAIN_SIGMAS) / error
    seconds = samples.seconds[size - 1]
    plain = seconds >= 2 * (SHORTEST_SECONDS if effect >= GROSS else LAUNCH_SECONDS)
    needed = max(FEWEST_SAMPLES if plain else sizes.lasting_samples, sizes.in_a_row)
    span = samples.seen[0] - (samples.seen[size] if size < len(samples.seen) else 0)
    duration = min(high / needed, max(seconds / SHORTEST_SECONDS, span / LAUNCH_SAMPLES))
    sigmas /= np.sqrt(1 + 2 * sizes.doubt / REAL_SIGMAS**2)
    surprise = _surprise(high, size, chance) / (CERTAIN_NATS + sizes.doubt)
    # A handful of requests may all be slow ones by chance, the less so the slower they are.
    ample = samples.requests[:size].sum() * (effect / DOUBLING) ** 2 / SLICE_REQUESTS
    return effect, error, min(sigmas, surprise, ample), duration


@kernel
def _closest_to_harm(samples: Samples, sizes: Sizes) -> int:
    """How many of the newest samples. Within the tolerance, the surest change that has lasted."""
    size, chosen, best = 0, 0, -np.inf
    while size < len(samples.excess):
        size = min(size + size // 2 + (size < 2), len(samples.excess))
        effect, error, certainty, duration = _shift(samples, size, sizes)
        closeness = min(certainty, duration, effect / sizes.harm_threshold)
        if closeness <= 0:
            closeness = -1 / max(effect / error * (size >= LASTING_SAMPLES), 1e-9)
        if closeness >= best:
            chosen, best = size, closeness
    return chosen


@kernel
def _pace(excess: Floats, seconds: Floats, is_young: bool, noise: float) -> float:
    """The oldest third is left out, since a start may still be building up."""
    third, peak = max(len(excess) // 3, 1), excess.argmax() if len(excess) else 0
    if len(excess) < 2 * third:
        return 0.0
    late, early = excess[:third].mean(), excess[third : 2 * third].mean()
    apart = seconds[third : 2 * third].mean() - seconds[:third].mean()
    # Over a few seconds, any flicker would be a fast pace.
    flicker = max(NOTICEABLE / 2, 2 * noise / np.sqrt(third))
    fall = (early - late) * (abs(early - late) > flicker) / min(apart, LAUNCH_SECONDS)
    if is_young and peak:
        # A start comes down in steps, with pauses between them.
        fall = max(fall, (excess[peak] - late) / (seconds[peak] - seconds[0]) / 2)
    if is_young and len(excess) >= FEWEST_SAMPLES:
        # A steady drain or climb, from a level that is high already, is slow on a log scale.
        steady = late * np.expm1(excess[2] - excess[0]) / (seconds[2] - seconds[0])
        if (excess[:-1] < excess[1:]).all():
            fall = max(fall, steady / 2)
        elif (np.diff(excess[:3]) < -NOTICEABLE).all():
            # Noise seldom rises this much twice in a row.
            fall = min(fall, steady)
    return float(fall / late * LAUNCH_SECONDS)


@kernel
def _count_spikes(samples: Samples, far: float) -> int:
    """Whatever came before the first sound sample was the launch, and one run is a shift."""
    count = runs = 0
    in_run = settled = False
    for place in range(len(samples.over) - 1, -1, -1):
        over = samples.over[place]
        is_far = settled and over and samples.excess[place] > far and place < SPIKE_SAMPLES
        count, runs = count + is_far, runs + (is_far and not in_run)
        in_run, settled = is_far or (in_run and over), settled or not over
    return count if runs >= FEWEST_SAMPLES else 0


@kernel
def _growth(excess: Floats, least_noise: float, drift: float, usual: float) -> tuple[int, float]:
    """The most samples in which it has really grown without slowing, and by how much."""
    found, size = (0, 0.0), LAUNCH_SAMPLES // 2
    while size <= len(excess):
        levels, third, half = np.exp(excess[:size][::-1]), size // 3, size // 6
        early, late = levels[:third].mean(), levels[-third:].mean()
        first, slope = levels[third:-third].mean() - early, (late - early) / (2 * third)
        noise = max(least_noise, _noise(levels - slope * np.arange(size)))
        last = (levels[-half:].mean() - levels[-2 * half : -half].mean()) / half
        steady = MOST_OF * first <= late - early - first < 3 * first
        real = late - early > REAL_SIGMAS * np.sqrt(drift**2 + 2 * noise**2 / third)
        if steady and real and last > slope / 3 - noise / half and slope > 2 * usual * levels[-1]:
            found = size, slope * size
        size *= 2
    return found


@kernel
def _newest_samples(deviations: Deviations, index: int, step: int) -> Integers:
    """Their steps since the pods started, newest first."""
    steps, count, at = np.empty(MOST_SAMPLES, np.int64), 0, step
    while at >= deviations.started[step, index] and count < MOST_SAMPLES:
        steps[count], count = at, count + (not np.isnan(deviations.excess[at, index]))
        at = deviations.sample[at - 1, index] if at else -1
    return steps[:count]


@kernel
def measure_shapes(
    deviations: Deviations,
    traffic: Traffic,
    metrics: Metrics,
    baseline: Baseline,
    in_a_row: Integers,
    step_seconds: int,
    since: int,
    out: Shapes,
) -> None:
    for index in np.flatnonzero(metrics.judged & ~metrics.counted & ~metrics.crashes):
        owner, tails, drift = metrics.volume[index], baseline.tails[index], baseline.drift[index]
        covered = metrics.whole[index] >= 0
        lasting = LASTING_SAMPLES if metrics.warms_up[index] else FEWEST_SAMPLES
        tolerance, threshold = metrics.tolerance[index], metrics.harm_threshold[index]
        sizes = Sizes(
            tolerance,
            threshold,
            lasting,
            max(in_a_row[owner], NARROW_SAMPLES * metrics.narrow[index]),
            tails,
            baseline.samples[index],
            metrics.doubt[index],
        )
        for step in range(since, len(out.effect)):
            is_sample, at = deviations.sample[step, index] == step, (step, index)
            for column in out:
                column[at] = column[step - 1, index] if step and not is_sample else 0
            if not is_sample or np.isnan(deviations.excess[at]):
                continue
            if (
                covered
                and not deviations.exceeds_tolerance[max(step - 1, 0) : step + 1, index].any()
            ):
                # Most slices are fine most of the time, and a small change is the whole's to find.
                continue
            own = _newest_samples(deviations, int(index), step)
            excess, over = deviations.excess[own, index], deviations.exceeds_tolerance[own, index]
            stable, beside = deviations.stable[own, index], deviations.beside_stable[at]
            hop, noise, share = 0.0, baseline.noise[index], traffic.share[step, owner]
            if (metrics.on_requests[index] or metrics.per_request[index]) and 0 < share < 1:
                noise /= np.sqrt(share)
                if metrics.quantile[index] >= HIGH and share < 0.5:
                    hop = _hop_chance(metrics.quantile[index], traffic.requests[step, owner])
            if metrics.is_slice[index] and metrics.quantile[index] >= HIGH:
                hop = max(hop, SLICE_HOP)
            calm = max(np.hypot(noise, drift), tails[len(TAILS) // 2 - 1] / 2, LEAST_NOISE)
            if len(own) > LASTING_SAMPLES + 1:
                noise = noise if metrics.is_slice[index] else baseline.noise[index]
                noise = max(noise, _noise(excess[: MOST_SAMPLES // 2]))
            seconds, noise = (step + 1.0 - own) * step_seconds, max(noise, LEAST_NOISE)
            seen = deviations.samples_seen[own, index]
            own_drift = 0.0 if beside else drift
            requests = np.full(len(own), np.inf)
            if (
                metrics.is_slice[index]
                and metrics.on_requests[index]
                and traffic.requests[step, owner] >= 0
            ):
                # Only the slowest few requests decide a high quantile.
                decisive = min(TAIL_REQUESTS * (1 - metrics.quantile[index]), 1.0)
                requests[:] = decisive * np.fmax(traffic.requests[own, owner], 0)
            samples = Samples(excess, over, seconds, noise, own_drift, hop, requests, seen)
            size, run = _closest_to_harm(samples, sizes), 0
            out.effect[at], out.error[at], sure, out.duration[at] = _shift(samples, size, sizes)
            while run < len(own) and (over[run] or (run and over[min(run + 1, len(own) - 1)])):
                run += 1
            age = (step + 1 - deviations.started[at]) * step_seconds
            # Pods that have been at their usual level have started.
            sound = (np.abs(excess[run:]) < sizes.tolerance).sum() >= FEWEST_SAMPLES
            launch = np.inf if sound else max(age / LAUNCH_SECONDS, seen[0] / LAUNCH_SAMPLES)
            out.certainty[at], out.samples[at], out.run_samples[at] = sure, len(own), run
            size, out.launch[at] = max(run, size * (sure > 0)), launch
            # A slice's few requests wander, and half of that looks like a fade.
            out.pace[at] = _pace(
                excess[:size], seconds[:size], launch <= 1, noise * metrics.is_slice[index]
            )
            if metrics.drains[index] and not metrics.linear[index]:
                # A backlog may take an hour to drain, and does so by the message.
                out.pace[at] = max(
                    out.pace[at], 5 * _pace(np.expm1(excess[:size]), seconds[:size], False, 0.0)
                )
            if hop == 0 and not metrics.is_slice[index] and over.sum() >= sizes.in_a_row:
                far = max(DOUBLING, 2 * CERTAIN_SIGMAS * calm, tails[-FEWEST_SAMPLES])
                out.spikes[at] = _count_spikes(samples, far)
                if len(own) >= SPIKE_SAMPLES and noise > 2 * NOTICEABLE:
                    calm = max(calm, _noise(stable) / np.sqrt(np.fmin(share, 1.0)))
                    out.swing[at] = _noise(deviations.new[own, index]) / calm
            if metrics.leaks[index]:
                # Stable pods show how far memory moves by itself, and cancel what all pods share.
                wander = min(max(drift, np.nanstd(stable)), 2 * LEAST_NOISE) if beside else drift
                rise, wander = max(baseline.rise[index], 0.0), max(wander, LEAST_NOISE / 2)
                grown = _growth(excess, baseline.noise[index] - rise, wander, rise)
                # An excess also grows when its reference falls, as it does with the traffic.
                new = deviations.new[own[: grown[0]], index]
                if len(new) and new[:2].mean() - new[-2:].mean() > np.log1p(grown[1]) / 4:
                    out.growth_samples[at], out.growth[at] = grown
