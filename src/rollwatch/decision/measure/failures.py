"""More failures than the volume explains, by a test that stays valid however often one looks.

Each sample multiplies a likelihood ratio, which is mixed over sizes and over starting steps (Lindon
and others, arXiv 2011.03567). Beside stable pods the question is whether the new pods' share of the
failures is their share of the requests, which holds whatever both suffer.
"""

import math
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.harm import (
    CERTAIN_REQUESTS,
    FEWEST_SAMPLES,
    HARMFUL_SHARE,
    LAUNCH_SAMPLES,
    PER_SHARE,
    TOLERANCE,
)
from rollwatch.decision.measure.baseline import TAILS, Baseline
from rollwatch.decision.measure.history import History
from rollwatch.decision.measure.metrics import TOLERATED_SHARE, Metrics
from rollwatch.decision.measure.tables import Records, Table
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.kernels import lean_kernel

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
# How surprising it is to lie above each of the history's tails.
TAIL_NATS = tuple(-math.log(tail) for tail in TAILS)


class Tests(NamedTuple):
    """An entry for each metric that counts failures or gives their share."""

    metric: Integers
    allowance: Floats
    """The share, or count, that is harm for a metric with no past. Otherwise 0."""
    longest_span: Integers
    """The most steps that one sample stands for."""


class Failures(Table):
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


class Terms(Table, odds=SIZES):
    """Steps by tests: what each sample added. `odds` has an entry for each size too."""

    earlier: Integers
    """The step of the sample before, or -1."""
    nats: Floats
    extra: Floats
    allowed: Floats
    requests: Floats
    odds: Floats
    failing: Flags
    all_failed: Flags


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


@lean_kernel
def weigh_failures(
    values: Floats,
    deviations: Records,
    traffic: Records,
    metrics: Records,
    baseline: Records,
    tests: Records,
    since: int,
    terms: Records,
) -> None:
    """`values` are those of the new pods, and then of the stable pods."""
    for step in range(since, len(terms)):
        # These add up to at most 1 over all steps and sizes, which keeps the test valid.
        prior = (math.sqrt(5 / (step + 5)) - math.sqrt(5 / (step + 6))) / SIZES
        for place in range(len(tests)):
            test, term = tests[place], terms[step, place]
            index, allowance = test.metric, test.allowance
            now = deviations[step, index]
            if now.sample != step:
                continue
            metric, past = metrics[index], baseline[index]
            is_share, has_past, tails = metric.is_share, not math.isnan(past.level), past.tails
            term.earlier = before = deviations[step - 1, index].sample if step else -1
            span, last = min(step - before, test.longest_span), before if before >= 0 else step
            # With no volume, each step is one trial.
            requests, others, scale = 1.0, 1.0, metric.per_step
            new, stable = values[0, metric.row, step], values[1, metric.row, step]
            earlier, usual = values[1, metric.row, last], math.exp(now.usual) * scale
            fine = metric.sign * (new - metric.objective) <= 0
            if is_share:
                served, scale = traffic[step, metric.volume], 1 / PER_SHARE
                requests, others = served.requests, served.stable_volume
                new, stable, earlier = now.new, now.stable, deviations[last, index].stable
                usual = now.usual / PER_SHARE
            if not requests >= 0:
                # A share that the history never came near needs less proof.
                rare = tails[-1] < FAILING_SHARE * PER_SHARE
                requests = others = CERTAIN_REQUESTS / (1 if rare else FEWEST_SAMPLES)
            requests *= span
            others = others * span if (stable >= 0) & (others > 0) else 0.0
            # The two sets of pods are not scraped at one instant.
            theirs = scale * (stable + np.fmax(stable, earlier)) / 2
            reference = np.fmax(np.fmax(usual, theirs), 0.0)
            # Stable pods with few requests say little, and then the history is the better witness.
            # So it is for a slice that they answer as well as ever, since it has few to compare.
            as_ever = metric.is_slice & (not now.stable > now.usual)
            others = 0.0 if has_past & ((others < requests / 2) | as_ever) else others
            base = max(reference, 1e-4) if others else reference + past.rate_error
            # An outage hits pods unevenly.
            slack = min(reference / 2, TOLERATED_SHARE if is_share else np.inf)
            slack += TOLERANCE * np.fmax(reference - usual, 0.0)
            relative = metric.relative_tolerance * reference
            null = base + max(slack, relative) if (others != 0) | has_past else allowance / 2
            # Good releases have some failures at this age too.
            forgiven = np.fmax(np.float64(now.whole - now.excess), 0.0) + now.mix
            habit = forgiven / PER_SHARE if is_share else reference * math.expm1(forgiven)
            null, most = null + habit, np.inf
            if has_past & (others == 0) & (not tails[-1] < now.excess):
                # Failures come in bursts, so a sample says no more than its rarity in the history.
                most = TAIL_NATS[0]
                for tail in range(len(TAILS)):
                    most = TAIL_NATS[tail] if tails[tail] < now.excess else most
            if (habit > base) & (metric.is_slice | (now.mix > 0)):
                # Every failure would be the new pods' anyway, so their share of them says nothing.
                others = 0.0
            failed, strongest = max(new * scale, 0.0) * requests, 0.0
            more = SMALLEST_RISE if is_share else max(null, 0.02)
            # At the first sample, the odds that are carried are the cell's own zeros.
            odds, carried = term.odds, terms[last, place].odds
            for size in range(SIZES):
                cost = requests * more
                if others:
                    expected = requests * null + others * base
                    cost = (failed + stable * scale * others) * math.log1p(cost / expected)
                nats = (failed * math.log1p(more / null) - cost) / past.dispersion
                nats = nats if math.isfinite(nats) else 0.0
                odds[size] = min((carried[size] + prior) * math.exp(min(nats, most)), 1e12)
                strongest, more = max(strongest, nats), 4 * more
            least, floor = reference, metric.per_step * span
            if is_share:
                least = min(LEAST_SHARE, max(SMALLEST_RISE / 2, 3 * reference))
                # Less than this in one slice is its whole's to find.
                least = HARMFUL_SHARE - TOLERATED_SHARE if metric.whole >= 0 else least
                floor = floor if metric.per_request else requests * metric.factor / PER_SHARE
            allowed = max(max(least, relative), 0.0 if others else allowance) * requests
            term.allowed = allowed = max(allowed, metric.floor * floor)
            term.extra = extra = failed - (reference + habit) * requests
            term.nats, term.requests = 0.0 if fine else strongest, requests
            term.failing = is_share & (not fine) & (extra > max(allowed, FAILING_SHARE * requests))
            nearly_all = (failed >= (1 - FAILING_SHARE) * requests) & (reference < 0.5)
            term.all_failed = term.failing & nearly_all


@lean_kernel
def sum_up_failures(
    terms: Records, deviations: Records, metrics: Records, tests: Records, since: int, out: Records
) -> None:
    """After one large burst, random failures could supply the other samples that are needed.

    So a sample counts only with a nat, and a fifth of the strongest one's evidence.
    """
    for step in range(since, len(out)):
        for place in range(len(tests)):
            index, newest = tests[place].metric, terms[step, place]
            out[step, place] = out[max(step - 1, 0), place]
            if deviations[step, index].sample != step:
                continue
            cell, enough = out[step, place], math.log(CERTAIN_ODDS) + metrics[index].doubt
            at, count, strongest, plain = step, 0, 0.0, True
            while (at >= 0) & (count < LAUNCH_SAMPLES):
                term = terms[at, place]
                harmful = max(HARMFUL_SHARE * term.requests, 1.0 * FEWEST_SAMPLES)
                plain &= (count >= 2) | ((term.nats >= enough) & (term.extra >= harmful))
                at, count, strongest = term.earlier, count + 1, max(strongest, 1.0 * term.nats)
            cell.plain, bar = plain & (count > FEWEST_SAMPLES), max(1.0, min(strongest / 5, enough))
            telling = extra = allowed = requests = total = odds = 0.0
            cell.extra = cell.requests = cell.samples = cell.going_on = 0.0
            at = step
            for age in range(count):
                term = terms[at, place]
                extra, allowed = extra + term.extra, allowed + term.allowed
                requests, at = requests + term.requests, term.earlier
                if term.nats >= bar:
                    telling, total = telling + 1, total + term.nats
                    cell.samples = telling if extra > allowed else cell.samples
                    cell.going_on = max(1.0 * cell.going_on, 1 - age / 2)
                    cell.extra, cell.requests = extra, requests
            for size in range(SIZES):
                odds += newest.odds[size]
            cell.certainty = min(math.log1p(odds), total) / enough
            cell.failing_samples = (cell.failing_samples + 1) * newest.failing
            cell.all_failed = (cell.all_failed + newest.requests) * newest.all_failed
