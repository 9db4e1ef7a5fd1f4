"""What the newest samples of a metric show together: a shift, a fade, spikes or growth."""

import math
from typing import Any

import numpy as np

from rollwatch.core.records import Floats, Integers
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
from rollwatch.decision.measure.baseline import HIGH, TAILS
from rollwatch.decision.measure.tables import NO, ZERO, Record, Records, Table, inner_kernel
from rollwatch.numerics.kernels import lean_kernel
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
MIDDLE_TAIL = len(TAILS) // 2 - 1


class Shapes(Table):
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


# One metric's newest samples since the pods started, newest first, and what they are held against.
SAMPLES: np.dtype[Any] = np.dtype(
    [
        ("count", np.int64),
        *((name, np.float64, MOST_SAMPLES) for name in ("excess", "new", "stable")),
        ("over", np.int8, MOST_SAMPLES),
        # How long ago each began.
        ("seconds", np.float64, MOST_SAMPLES),
        # Behind each, for a slice. Otherwise infinite.
        ("requests", np.float64, MOST_SAMPLES),
        # Each one's number, and a 0. A dependency has explained those that are skipped.
        ("seen", np.int64, MOST_SAMPLES + 1),
        *((name, np.float64) for name in ("noise", "drift", "hop", "in_a_row")),
        # Room to work in.
        *((name, np.float64, MOST_SAMPLES) for name in ("ordered", "levels")),
    ],
    align=True,
)


@inner_kernel
def _median_with(value: float, ordered: Floats, count: int) -> float:
    """Adds a value to so many that are in order. It has no branch, which would be mispredicted."""
    above = np.inf
    for place in range(count, 0, -1):
        below = ordered[place - 1]
        lower = value if value < above else above
        ordered[place], above = below if below > lower else lower, below
    ordered[0] = value if value < above else above
    return float(ordered[count >> 1] + ordered[(count + 1) >> 1]) / 2


@inner_kernel
def _mean(values: Floats, first: int, end: int) -> float:
    total = 0.0
    for place in range(first, end):
        total += values[place]
    return total / (end - first)


@inner_kernel
def _noise(values: Floats, count: int, trend: float, ordered: Floats) -> float:
    """From the median change between samples, less the `trend` by which each has risen."""
    known, median = ZERO, 0.0
    for place in range(1, count):
        change = values[place - 1] - values[place] - trend
        if not math.isnan(change):
            known, median = known + 1, _median_with(abs(change), ordered, known)
    return MAD_TO_SIGMA / math.sqrt(2.0) * median


@inner_kernel
def _closest_to_harm(samples: Record, metric: Record, past: Record, out: Record) -> int:
    """Notes the shift of some of the newest samples, and returns how many those are.

    Within the tolerance, it is the surest change that has lasted.
    """
    excess, over, noise, tolerance = samples.excess, samples.over, samples.noise, metric.tolerance
    # Within the tolerance, fewer samples than a lasting change has can never be chosen.
    chosen, wanted, best = 0, 1 if over[0] else LASTING_SAMPLES + 1, -np.inf
    for last in range(samples.count):
        size, middle = last + 1, _median_with(excess[last], samples.ordered, last)
        if (size < wanted) & (size < samples.count):
            continue
        wanted, third = size + (size >> 1) + (size < 2), (size + 2) // 3
        lowest, highest, total, newest = middle - 2 * noise, middle + 2 * noise, 0.0, 0.0
        for place in range(size):
            value = excess[place] if excess[place] > lowest else lowest
            total += value if value < highest else highest
            newest += excess[place] if place < third else 0.0
        # What has come down since counts only as far as it is still there.
        effect = min(total / size, newest / third + noise)
        error = math.sqrt(samples.drift * samples.drift + noise * noise / size)
        mark, high = max(tolerance, MOST_OF * middle), 0
        certainty = duration = requests = 0.0
        for place in range(size * over[0]):
            high += (excess[place] > mark) & over[place]
            requests += samples.requests[place]
        if 2 * high > size:
            # The share of the history that lay this far above what was expected.
            chance = TAILS[0]
            for place in range(len(TAILS)):
                chance = chance if past.tails[place] >= mark else TAILS[place]
            chance = max(chance, 1 / (past.samples + 1)) if past.samples else TAILS[2]
            chance, seen = max(chance, samples.hop), high / size
            # How unlikely it is that so many of the samples did what one does by that chance.
            rest = (1 - seen) * math.log((1 - seen) / (1 - chance)) if seen < 1 else 0.0
            nats = size * (seen * math.log(seen / chance) + rest) if seen > chance else 0.0
            sigmas = min(effect / REAL_SIGMAS, (effect - tolerance) / CERTAIN_SIGMAS) / error
            sigmas /= math.sqrt(1 + 2 * metric.doubt / (REAL_SIGMAS * REAL_SIGMAS))
            # A handful of requests may all be slow ones by chance, the less so the slower they are.
            ample = requests * (effect / DOUBLING) * (effect / DOUBLING) / SLICE_REQUESTS
            certainty = min(min(sigmas, nats / (CERTAIN_NATS + metric.doubt)), ample)
            seconds, span = samples.seconds[last], samples.seen[0] - samples.seen[size]
            plain = seconds >= 2 * (SHORTEST_SECONDS if effect >= GROSS else LAUNCH_SECONDS)
            needed = LASTING_SAMPLES if metric.warms_up & (not plain) else FEWEST_SAMPLES
            duration = max(seconds / SHORTEST_SECONDS, span / LAUNCH_SAMPLES)
            duration = min(high / max(1.0 * needed, samples.in_a_row), duration)
        closeness = min(min(certainty, duration), effect / metric.harm_threshold)
        if closeness <= 0:
            closeness = -1 / max(effect / error * (size >= LASTING_SAMPLES), 1e-9)
        if closeness >= best:
            chosen, best = size, closeness
            out.effect, out.error, out.certainty, out.duration = effect, error, certainty, duration
    return chosen


@inner_kernel
def _pace(excess: Floats, seconds: Floats, count: int, is_young: bool, noise: float) -> float:
    """The oldest third is left out, since a start may still be building up."""
    third, peak, falls = max(count // 3, 1), 0, True
    if count < 2 * third:
        return 0.0
    late = early = apart = 0.0
    for place in range(third):
        late, early = late + excess[place], early + excess[third + place]
        apart += seconds[third + place] - seconds[place]
    late, early = late / third, early / third
    # Over a few seconds, any flicker would be a fast pace.
    flicker = max(NOTICEABLE / 2, 2 * noise / math.sqrt(third))
    fall = (early - late) * (abs(early - late) > flicker) / min(apart / third, 1.0 * LAUNCH_SECONDS)
    for place in range(1, count):
        peak = place if excess[place] > excess[peak] else peak
        falls &= excess[place - 1] < excess[place]
    if is_young & (peak > 0):
        # A start comes down in steps, with pauses between them.
        fall = max(fall, (excess[peak] - late) / (seconds[peak] - seconds[0]) / 2)
    if is_young & (count >= FEWEST_SAMPLES):
        # A steady drain or climb, from a level that is high already, is slow on a log scale.
        steady = late * math.expm1(excess[2] - excess[0]) / (seconds[2] - seconds[0])
        if falls:
            fall = max(fall, steady / 2)
        elif min(excess[0] - excess[1], excess[1] - excess[2]) > NOTICEABLE:
            # Noise seldom rises this much twice in a row.
            fall = min(fall, steady)
    return float(fall / late * LAUNCH_SECONDS)


@inner_kernel
def _count_spikes(samples: Record, far: float) -> int:
    """Whatever came before the first sound sample was the launch, and one run is a shift."""
    count = runs = 0
    in_run = settled = False
    for place in range(samples.count - 1, -1, -1):
        over = samples.over[place] > 0
        is_far = settled & over & (samples.excess[place] > far) & (place < SPIKE_SAMPLES)
        count, runs = count + is_far, runs + (is_far & (not in_run))
        in_run, settled = is_far | (in_run & over), settled | (not over)
    return count if runs >= FEWEST_SAMPLES else 0


@inner_kernel
def _growth(samples: Record, past: Record, beside_stable: bool, out: Record) -> None:
    """Notes the most samples in which it has really grown without slowing, and by how much."""
    levels, new, rise = samples.levels, samples.new, max(past.rise, 0.0)
    total = squares = known = 0.0
    for place in range(samples.count):
        levels[place], theirs = math.exp(samples.excess[place]), samples.stable[place]
        if not math.isnan(theirs):
            total, squares, known = total + theirs, squares + theirs * theirs, known + 1
    # Stable pods show how far memory moves by itself, and cancel what all pods share.
    spread = math.sqrt(abs(squares * known - total * total)) / known
    drift = min(max(past.drift, spread), 2 * LEAST_NOISE) if beside_stable else past.drift
    drift, size = max(drift, LEAST_NOISE / 2), ZERO + LAUNCH_SAMPLES // 2
    while size <= samples.count:
        third, half = size // 3, size // 6
        late, early = _mean(levels, ZERO, third), _mean(levels, size - third, size)
        first, slope = _mean(levels, third, size - third) - early, (late - early) / (2 * third)
        last = (_mean(levels, ZERO, half) - _mean(levels, half, 2 * half)) / half
        if MOST_OF * first <= late - early - first < 3 * first and slope > 2 * rise * levels[0]:
            noise = max(past.noise - rise, _noise(levels, size, slope, samples.ordered))
            real = late - early > REAL_SIGMAS * math.sqrt(drift * drift + 2 * noise * noise / third)
            if real & (last > slope / 3 - noise / half):
                # An excess also grows when its reference falls, as it does with the traffic.
                risen = (new[0] + new[1] - new[size - 2] - new[size - 1]) / 2
                own = risen > math.log1p(slope * size) / 4
                out.growth_samples, out.growth = size * own, slope * size * own
        size *= 2


@inner_kernel
def _hop_chance(quantile: float, requests: float) -> float:
    """How often a high quantile of so few requests lands in a tail that is no heavier."""
    mean, count = NEAR_EDGE * (1 - quantile) * requests, 1.0
    if not 0 < mean < 100:
        return 0.0
    term = below = math.exp(-mean)
    while count <= (1 - quantile) * requests:
        term *= mean / count
        below, count = below + term, count + 1
    return 1 - below


@inner_kernel
def _follow_run(samples: Record, metric: Record, size: int, age: int, out: Record) -> None:
    """Notes the run and the pace of a shift of so many samples. `age` is in seconds."""
    excess, over, count = samples.excess, samples.over, samples.count
    run = sound = 0
    while run < count and over[run] | ((run > 0) & over[min(run + 1, count - 1)]):
        run += 1
    for place in range(run, count):
        sound += abs(excess[place]) < metric.tolerance
    # Pods that have been at their usual level have started.
    launch = max(age / LAUNCH_SECONDS, samples.seen[0] / LAUNCH_SAMPLES)
    launch = np.inf if sound >= FEWEST_SAMPLES else launch
    out.samples, out.run_samples, out.launch = count, run, launch
    size = max(run, size * (out.certainty > 0))
    # A slice's few requests wander, and half of that looks like a fade.
    pace = _pace(excess, samples.seconds, size, launch <= 1, samples.noise * metric.is_slice)
    if metric.drains & (not metric.linear):
        # A backlog may take an hour to drain, and does so by the message.
        for place in range(size):
            samples.levels[place] = math.expm1(excess[place])
        pace = max(pace, 5 * _pace(samples.levels, samples.seconds, size, NO, 0.0))
    out.pace = pace


@lean_kernel
def measure_shapes(
    deviations: Records,
    traffic: Records,
    metrics: Records,
    baseline: Records,
    volumes: Records,
    chosen: Integers,
    step_seconds: int,
    since: int,
    room: Records,
    out: Records,
) -> None:
    """Of the `chosen` metrics. `room` has one record of `SAMPLES`."""
    samples = room[0]
    for place in range(len(chosen)):
        index = chosen[place]
        metric, past = metrics[index], baseline[index]
        if (not metric.judged) | metric.counted | metric.crashes:
            continue
        in_a_row = max(volumes[metric.volume].steps_in_a_row, NARROW_SAMPLES * metric.narrow)
        is_tail, samples.in_a_row = metric.quantile >= HIGH, in_a_row
        for step in range(since, len(out)):
            now, served = deviations[step, index], traffic[step, metric.volume]
            if now.sample != step:
                out[step, index] = out[max(step - 1, 0), index]
                continue
            # Most slices are fine most of the time, and a small change is the whole's to find.
            raised = now.exceeds_tolerance | deviations[max(step - 1, 0), index].exceeds_tolerance
            if math.isnan(now.excess) | ((metric.whole >= 0) & (not raised)):
                continue
            by_requests = metric.is_slice & metric.on_requests & (served.requests >= 0)
            # Only the slowest few requests decide a high quantile.
            decisive = min(TAIL_REQUESTS * (1 - metric.quantile), 1.0)
            at, count, over = step, ZERO, 0
            while (at >= now.started) & (count < MOST_SAMPLES):
                then = deviations[at, index]
                samples.excess[count], samples.over[count] = then.excess, then.exceeds_tolerance
                samples.new[count], samples.stable[count] = then.new, then.stable
                samples.seconds[count] = (step + 1 - at) * step_seconds
                samples.seen[count], samples.requests[count] = then.samples_seen, np.inf
                if by_requests:
                    requests = traffic[at, metric.volume].requests
                    samples.requests[count] = decisive * requests if requests > 0 else 0.0
                count, over = count + (not math.isnan(then.excess)), over + then.exceeds_tolerance
                at = deviations[at - 1, index].sample if at else -1
            samples.count, samples.seen[count] = count, 0
            hop, noise, share = 0.0, past.noise, np.float64(served.share)
            if (metric.on_requests | metric.per_request) & (share > 0) & (share < 1):
                noise /= math.sqrt(share)
                if is_tail & (share < 0.5):
                    hop = _hop_chance(metric.quantile, served.requests)
            hop = max(hop, SLICE_HOP * (metric.is_slice & is_tail))
            calm = max(
                math.sqrt(noise * noise + past.drift * past.drift), past.tails[MIDDLE_TAIL] / 2
            )
            calm, ordered, cell = max(calm, LEAST_NOISE), samples.ordered, out[step, index]
            if count > LASTING_SAMPLES + 1:
                own = _noise(samples.excess, min(count, MOST_SAMPLES // 2), 0.0, ordered)
                noise = max(noise if metric.is_slice else past.noise, own)
            samples.noise, samples.hop = max(noise, LEAST_NOISE), hop
            samples.drift = 0.0 if now.beside_stable else past.drift
            size = _closest_to_harm(samples, metric, past, cell)
            _follow_run(samples, metric, size, (step + 1 - now.started) * step_seconds, cell)
            if (hop == 0) & (not metric.is_slice) & (over >= in_a_row):
                far = max(max(DOUBLING, 2 * CERTAIN_SIGMAS * calm), past.tails[-FEWEST_SAMPLES])
                cell.spikes = _count_spikes(samples, far)
                if (count >= SPIKE_SAMPLES) & (noise > 2 * NOTICEABLE):
                    theirs = _noise(samples.stable, count, 0.0, ordered)
                    calm = max(calm, theirs / math.sqrt(np.fmin(share, 1.0)))
                    cell.swing = _noise(samples.new, count, 0.0, ordered) / calm
            if metric.leaks:
                _growth(samples, past, now.beside_stable, cell)
