"""More failures than the volume explains, by a test that stays valid however often one looks.

Each sample multiplies a likelihood ratio, which is mixed over sizes and over starting steps (Lindon
and others, arXiv 2011.03567). Beside stable pods the question is whether the new pods' share of the
failures is their share of the requests, which holds whatever both suffer.
"""

from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.decision.harm import (
    CERTAIN_REQUESTS,
    FEWEST_SAMPLES,
    HARMFUL_SHARE,
    LAUNCH_SAMPLES,
    PER_SHARE,
    TOLERANCE,
)
from rollwatch.decision.measure.baseline import TAILS, Baseline
from rollwatch.decision.measure.deviations import Deviations
from rollwatch.decision.measure.history import History
from rollwatch.decision.measure.metrics import TOLERATED_SHARE, Metrics
from rollwatch.decision.measure.traffic import Traffic
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.kernels import kernel

# With nothing wrong, the ratio ever reaches these odds in at most one rollout of as many.
CERTAIN_ODDS = 300.0
# The rises that are tested for grow fourfold from a tenth of a point, or from the usual count.
SIZES, SMALLEST_RISE = 5, 0.001
# Chosen: the fewest points that matter. Where failures are rare, three times the usual does.
LEAST_SHARE = 0.003
# By definition: a tenth of the requests is failing. With nothing to compare with, twice that.
FAILING_SHARE = 0.1
# Chosen: so many a step are harm in a new kind of error, where no volume gives them a size.
UNSIZED_FAILURES = 10


class Tests(NamedTuple):
    """An entry for each metric that counts failures or gives their share."""

    metric: Integers
    allowance: Floats
    """The share, or count, that is harm for a metric with no past. Otherwise 0."""
    longest_span: Integers
    """The most steps that one sample stands for."""


class Failures(NamedTuple):
    """Steps by tests. A step with no new sample repeats the row before it."""

    certainty: Floats
    """1 where there are surely more."""
    samples: Floats
    """How many of the last twelve speak for a rise that matters."""
    going_on: Floats
    """1 where the newest is one of those, and a half where only the one before it is."""
    extra: Floats
    """The failures beyond the expected since the first of those, and the requests there."""
    requests: Floats
    plain: Floats
    """1 where the last two would each be enough, and the pods are past starting."""
    failing_samples: Floats
    """In a row, with a tenth of the requests failing beyond the reference."""
    all_failed: Floats
    """The requests since nearly every one began to fail."""


class Terms(NamedTuple):
    """Steps by tests: what each sample added. `odds` has an entry for each size too."""

    nats: Floats
    extra: Floats
    allowed: Floats
    requests: Floats
    odds: Floats


class Sample(NamedTuple):
    """The new pods' failures and requests, the stable pods', and the rate that both should have."""

    is_share: bool
    failed: float
    requests: float
    others_failed: float
    others: float
    base: float
    dispersion: float


def tests_of(history: History, metrics: Metrics, baseline: Baseline, roles: Roles) -> Tests:
    chosen = np.flatnonzero(metrics.counted | metrics.is_share)
    rows, owners = metrics.row[chosen], metrics.service[chosen]
    published = np.asarray(np.isfinite(history.sent).any(axis=1))
    known = np.isin(owners, roles.service[published])
    declared = np.array([bool(roles.meanings[row].rule.absent_means_zero) for row in rows], bool)
    allowance = np.where(
        metrics.is_share[chosen],
        np.where(known, HARMFUL_SHARE - TOLERATED_SHARE, 2 * FAILING_SHARE),
        np.where(known, UNSIZED_FAILURES, np.inf),
    )
    has_past = (published[rows] | declared) & ~np.isnan(baseline.level[chosen])
    counts = np.where(metrics.is_share[chosen], roles.volume_row[metrics.volume[chosen]], rows)
    is_rate = metrics.is_rate[np.searchsorted(metrics.row, counts)] & (counts >= 0)
    return Tests(
        chosen,
        np.where(has_past, 0, allowance),
        np.where(is_rate, history.cadence.repeat[counts], 1),
    )


@kernel
def _most_nats(tails: Floats, excess: float) -> float:
    """Failures come in bursts, so a sample says no more than its rarity in the history does."""
    most = -np.log(TAILS[0])
    for place, tail in enumerate(TAILS):
        most = -np.log(tail) if tails[place] < excess else most
    return np.inf if tails[-1] < excess else float(most)


@kernel
def _sum_up(terms: Terms, chain: Integers, place: int, doubt: float, out: Failures) -> None:
    """After one large burst, random failures could supply the other samples that are needed.

    So a sample counts only with a nat, and a fifth of the strongest one's evidence.
    """
    step, nats = chain[0], terms.nats[chain, place]
    enough = np.log(CERTAIN_ODDS) + doubt
    bar, plain = max(1.0, min(nats.max() / 5, enough)), len(chain) > FEWEST_SAMPLES
    for at in chain[:2]:
        harmful = max(HARMFUL_SHARE * terms.requests[at, place], FEWEST_SAMPLES)
        plain &= terms.nats[at, place] >= enough and terms.extra[at, place] >= harmful
    out.plain[step, place] = plain
    telling = lasted = extra = allowed = requests = total = 0.0
    out.extra[step, place] = out.requests[step, place] = 0
    for at in chain:
        extra, allowed = extra + terms.extra[at, place], allowed + terms.allowed[at, place]
        requests += terms.requests[at, place]
        if terms.nats[at, place] >= bar:
            telling, total = telling + 1, total + terms.nats[at, place]
            lasted = telling if extra > allowed else lasted
            out.extra[step, place], out.requests[step, place] = extra, requests
    certainty = min(np.log1p(terms.odds[step, place].sum()), total) / enough
    out.certainty[step, place], out.samples[step, place] = certainty, lasted
    out.going_on[step, place] = 1 if nats[0] >= bar else 0.5 * (nats[:2].max() >= bar)


@kernel
def _weigh(
    seen: Sample, null: float, most: float, step: int, before: Floats, odds: Floats
) -> float:
    """Multiplies the odds of each size of rise over `null`. Returns the strongest one's nats."""
    # These add up to at most 1 over all steps and sizes, which keeps the test valid.
    prior, strongest = np.sqrt(5 / (step + 5)) - np.sqrt(5 / (step + 6)), 0.0
    for size in range(SIZES):
        more = 4**size * (SMALLEST_RISE if seen.is_share else max(null, 0.02))
        cost = seen.requests * more
        if seen.others:
            expected = seen.requests * null + seen.others * seen.base
            cost = (seen.failed + seen.others_failed) * np.log1p(cost / expected)
        nats = (seen.failed * np.log1p(more / null) - cost) / seen.dispersion
        nats = nats if np.isfinite(nats) else 0.0
        odds[size] = min((before[size] + prior / SIZES) * np.exp(min(nats, most)), 1e12)
        strongest = max(strongest, nats)
    return strongest


@kernel
def measure_failures(
    values: Floats,
    deviations: Deviations,
    traffic: Traffic,
    metrics: Metrics,
    baseline: Baseline,
    tests: Tests,
    since: int,
    terms: Terms,
    out: Failures,
) -> None:
    """`values` are those of the new pods, and then of the stable pods."""
    chain = np.empty(LAUNCH_SAMPLES, np.int64)
    for place, index in enumerate(tests.metric):
        row, owner, is_share = metrics.row[index], metrics.volume[index], metrics.is_share[index]
        per_step, allowance = metrics.per_step[index], tests.allowance[place]
        has_past, tails = not np.isnan(baseline.level[index]), baseline.tails[index]
        for step in range(since, values.shape[2]):
            for column in out:
                column[step, place] = column[step - 1, place] if step else 0
            count, at, cell = 0, deviations.sample[step, index], (step, place)
            if at != step:
                continue
            while at >= 0 and count < len(chain):
                chain[count], count = at, count + 1
                at = deviations.sample[at - 1, index] if at else -1
            before = chain[1] if count > 1 else -1
            span, last = min(step - before, tests.longest_span[place]), chain[min(1, count - 1)]
            # With no volume, each step is one trial.
            requests, others, usual = 1.0, 1.0, np.exp(deviations.usual[step, index]) * per_step
            new, stable, earlier = values[0, row, step], values[1, row, step], values[1, row, last]
            fine, scale = metrics.sign[index] * (new - metrics.objective[index]) <= 0, per_step
            if is_share:
                requests, others = traffic.requests[step, owner], traffic.stable_volume[step, owner]
                new, usual = deviations.new[step, index], deviations.usual[step, index] / PER_SHARE
                stable, earlier = deviations.stable[step, index], deviations.stable[last, index]
                scale = 1 / PER_SHARE
            if not requests >= 0:
                # A share that the history never came near needs less proof.
                rare = tails[-1] < FAILING_SHARE * PER_SHARE
                requests = others = CERTAIN_REQUESTS / (1 if rare else FEWEST_SAMPLES)
            requests, others = requests * span, others * span if stable >= 0 and others > 0 else 0.0
            # The two sets of pods are not scraped at one instant.
            reference = np.fmax(np.fmax(usual, scale * (stable + np.fmax(stable, earlier)) / 2), 0)
            # Stable pods with few requests say little, and then the history is the better witness.
            # So it is for a slice that they answer as well as ever, since it has few to compare.
            as_ever = (
                metrics.is_slice[index]
                and not deviations.stable[step, index] > deviations.usual[step, index]
            )
            others = 0.0 if has_past and (others < requests / 2 or as_ever) else others
            base = max(reference, 1e-4) if others else reference + baseline.rate_error[index]
            # An outage hits pods unevenly.
            slack = min(reference / 2, TOLERATED_SHARE if is_share else np.inf)
            slack += TOLERANCE * np.fmax(reference - usual, 0.0)
            relative = metrics.relative_tolerance[index] * reference
            null = base + max(slack, relative) if others or has_past else allowance / 2
            # Good releases have some failures at this age too.
            forgiven = np.fmax(deviations.whole[step, index] - deviations.excess[step, index], 0)
            forgiven += deviations.mix[step, index]
            habit = forgiven / PER_SHARE if is_share else reference * np.expm1(forgiven)
            null, alone = null + habit, has_past and not others
            if habit > base and (metrics.is_slice[index] or deviations.mix[step, index] > 0):
                # Every failure would be the new pods' anyway, so their share of them says nothing.
                others = 0.0
            most = _most_nats(tails, deviations.excess[step, index]) if alone else np.inf
            failed, other = max(new * scale, 0) * requests, stable * scale * others
            seen = Sample(
                is_share, failed, requests, other, others, base, baseline.dispersion[index]
            )
            carried = terms.odds[last, place] * (before >= 0)
            nats = _weigh(seen, null, most, step, carried, terms.odds[step, place])
            least = (
                min(LEAST_SHARE, max(SMALLEST_RISE / 2, 3 * reference)) if is_share else reference
            )
            if is_share and metrics.whole[index] >= 0:
                # Less than this in one slice is its whole's to find.
                least = HARMFUL_SHARE - TOLERATED_SHARE
            floor = per_step * span
            if is_share and not metrics.per_request[index]:
                floor = requests * metrics.factor[index] / PER_SHARE
            allowed = max(least, relative, 0.0 if others else allowance) * requests
            allowed, extra = (
                max(allowed, metrics.floor[index] * floor),
                failed - (reference + habit) * requests,
            )
            terms.nats[cell], terms.requests[cell] = 0 if fine else nats, requests
            terms.extra[cell], terms.allowed[cell] = extra, allowed
            _sum_up(terms, chain[:count], place, metrics.doubt[index], out)
            failing = is_share and not fine and extra > max(allowed, FAILING_SHARE * requests)
            nearly_all = failing and failed >= (1 - FAILING_SHARE) * requests and reference < 0.5
            out.failing_samples[cell] = (out.failing_samples[cell] + 1) * failing
            out.all_failed[cell] = (out.all_failed[cell] + requests) * nearly_all
