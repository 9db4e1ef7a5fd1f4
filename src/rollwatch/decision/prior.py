"""The built-in scorer: how strongly the evidence speaks of harm, before any learning."""

from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.grades import BEYOND_DOUBT, Grade, Grades, Pattern
from rollwatch.decision.harm import (
    CERTAIN_REQUESTS,
    CERTAIN_SIGMAS,
    FADING,
    FEWEST_SAMPLES,
    GROSS,
    LASTING_SAMPLES,
    LAUNCH_SAMPLES,
    NOTICEABLE,
)
from rollwatch.decision.measure.evidence import Evidence
from rollwatch.decision.measure.habits import start_steps
from rollwatch.decision.measure.shapes import MOST_OF, MOST_SAMPLES, REAL_SIGMAS
from rollwatch.decision.measure.tables import Record, Records, inner_kernel, packed
from rollwatch.numerics.kernels import lean_kernel

# Chosen: a start that is flat may still be this far off.
BEYOND_ANY_START = np.log(20)
# By definition: four spikes, or four times the usual swing.
SPIKES, SWING = 4, 4.0
# Chosen: spikes are only rare against this many samples of history.
FEWEST_HISTORY_SAMPLES = 240
# Chosen: memory that has not slowed in 24 samples is a leak at this much above the usual.
SLOW_LEAK = 0.125
# Chosen: this many spreads above a service's good releases, a change past its tolerance is harm.
UNLIKE_GOOD_RELEASES = 8.0
# A fifth of what it was: requests that fail early are quick too.
COLLAPSE = np.log(5)
# Chosen: so many more failures are enough in a slice, however few its requests.
THIN_FAILURES = 8


class Traits(NamedTuple):
    """An entry for each metric."""

    highest_grade: Integers
    spiky: Flags
    is_latency: Flags
    least: Floats
    """The least that its scale shows, where its level may be lower."""
    far: Floats
    """Above the usual, for stable pods that are in trouble."""
    start_steps: Integers
    """The age at which its usual start is over. 0 if it has none."""
    start_height: Floats
    """What is forgiven during that start, at the least."""


@inner_kernel
def _note(cell: Record, pattern: Pattern, grade: Grade, seen: bool) -> None:
    if seen & (grade.value > cell.grade):
        cell.grade, cell.pattern = grade.value, pattern.value


@lean_kernel
def _grade_shifts(
    shapes: Records,
    deviations: Records,
    departures: Records,
    metrics: Records,
    baseline: Records,
    traits: Records,
    since: int,
    out: Records,
) -> None:
    for step in range(since, len(shapes)):
        for index in range(len(metrics)):
            shape, metric = shapes[step, index], metrics[index]
            effect, certainty, run = shape.effect, shape.certainty, shape.run_samples
            if not effect >= min(metric.tolerance, NOTICEABLE):
                continue
            now, past, cell = deviations[step, index], baseline[index], out[step - since, index]
            size, is_whole = effect / metric.harm_threshold, not metric.is_slice
            # Noise alone gives a flat start a slight climb.
            modest = effect < (GROSS if shape.pace < -FADING else BEYOND_ANY_START)
            # A backlog is judged by whether it drains, however large it begins.
            young = (shape.launch <= 1) & (modest | metric.drains)
            cell.starting = metric.warms_up & (young | (shape.pace > FADING))
            often = (effect <= past.often_height + NOTICEABLE) & (run <= past.often_samples)
            rare = now.beside_stable | (not often)
            lasted = (certainty >= 1) & (shape.duration >= 1) & rare
            settled = lasted & (not (cell.starting | now.seen_once))
            early = (shape.launch <= 1) | (run == shape.samples) & (run < LAUNCH_SAMPLES)
            likely = (certainty >= MOST_OF / (1 + early)) & rare
            # A source's newest sum may still be filling up, and would hold the verdict for ever.
            likely &= not (metric.is_sum & (run <= 1))
            likely &= is_whole | (certainty >= MOST_OF) & (run >= FEWEST_SAMPLES)
            real = (effect >= REAL_SIGMAS * shape.error) & (effect >= NOTICEABLE)
            real &= (is_whole | (certainty >= 1)) & (shape.samples >= LASTING_SAMPLES)
            # It may yet fade, but this service's starts are known, and are over by now.
            overdue = lasted & (shape.launch > 1) & (traits[index].start_steps > 0) & (size >= 1)
            doubtful = settled & (size < 1) & (not metric.user_sized) | overdue
            unlike = is_whole & (departures[step, index].spreads >= UNLIKE_GOOD_RELEASES)
            _note(cell, Pattern.SHIFT, Grade.HARM, settled & (size >= 1))
            _note(cell, Pattern.DEPARTURE, Grade.HARM, doubtful & unlike)
            _note(cell, Pattern.SHIFT, Grade.UNSETTLED, likely & (size >= 1))
            _note(cell, Pattern.SHIFT, Grade.DOUBTFUL, lasted)
            _note(cell, Pattern.SHIFT, Grade.TOLERATED, real)
            if rare & (is_whole | (certainty >= MOST_OF)):
                sure = effect / shape.error / REAL_SIGMAS
                cell.strength = np.fmax(cell.strength, min(size, sure))


@lean_kernel
def _grade_the_rest(
    shapes: Records,
    deviations: Records,
    metrics: Records,
    traits: Records,
    since: int,
    out: Records,
) -> None:
    """Spikes, a usual start, and what stops nothing but is worth a look."""
    for step in range(since, len(shapes)):
        for index in range(len(metrics)):
            shape, metric, own = shapes[step, index], metrics[index], traits[index]
            now, cell = deviations[step, index], out[step - since, index]
            if own.spiky:
                strength = np.fmax(shape.spikes / SPIKES, shape.swing * own.is_latency / SWING)
                _note(cell, Pattern.SPIKES, Grade.HARM, strength >= 1)
                _note(cell, Pattern.SPIKES, Grade.UNSETTLED, shape.spikes >= FEWEST_SAMPLES)
                cell.strength = np.fmax(cell.strength, strength)
            # Until it has come down, a start like the usual ones may be one that never settles.
            raised = (now.whole - now.excess >= own.start_height) & (own.start_steps > 0)
            starts = raised & (step - now.started < own.start_steps)
            _note(cell, Pattern.USUAL_START, Grade.UNSETTLED, starts)
            lasts = (step + 1 >= FEWEST_SAMPLES) & (not metric.is_slice)
            worse, collapsed = lasts & metric.judged & (not metric.is_sum), lasts & own.is_latency
            for age in range(FEWEST_SAMPLES * lasts):
                then = deviations[step - age, index]
                worse &= then.stable - np.fmax(then.usual, own.least) > own.far
                collapsed &= np.fmin(then.stable, then.usual) - then.new > COLLAPSE
            cell.stable_trouble = worse
            _note(cell, Pattern.STABLE_TROUBLE, Grade.TOLERATED, worse)
            _note(cell, Pattern.COLLAPSE, Grade.TOLERATED, collapsed)
            cell.grade = min(np.int64(cell.grade), own.highest_grade)


def _traits(evidence: Evidence) -> Traits:
    roles, metrics, baseline = evidence.roles, evidence.metrics, evidence.baseline
    # Harm in calls to others is theirs, and a stand-in for a real metric can only hold.
    highest = [
        Grade.DOUBTFUL if one.of_neighbour else Grade.UNSETTLED if one.last_resort else Grade.HARM
        for one in roles.meanings
    ]
    # Load comes in bursts, as at a garbage collection, and that hurts nobody by itself.
    spiky = roles.of_kind("latency", "errors", "success", "unknown")[metrics.row]
    # Rare failures and restarts have a level far below the least that their scale shows.
    counts = (metrics.counted | metrics.crashes) & ~metrics.linear
    known = ~roles.of_kind("unknown")[metrics.row] & ~metrics.is_slice
    swing = CERTAIN_SIGMAS * np.hypot(baseline.noise, baseline.drift)
    return Traits(
        highest_grade=np.array(highest, np.int64)[metrics.row],
        spiky=spiky & (baseline.samples >= FEWEST_HISTORY_SAMPLES),
        is_latency=roles.of_kind("latency")[metrics.row],
        least=np.log(metrics.zero, out=np.full(len(counts), -np.inf), where=counts),
        far=np.fmax(metrics.harm_threshold, swing),
        start_steps=start_steps(evidence.habits, metrics) * known,
        start_height=evidence.habits.lasting + metrics.harm_threshold,
    )


class Prior:
    def __init__(self, evidence: Evidence, learned: Flags) -> None:
        roles, metrics = evidence.roles, evidence.metrics
        self._evidence, self._traits = evidence, packed(_traits(evidence))
        is_open = np.array([one.is_open for one in roles.meanings], bool)[metrics.row]
        # Metrics by services: those of known meaning, which speak for their service's open ones.
        self._witnesses = (metrics.judged & ~is_open)[:, None] & (
            metrics.service[:, None] == np.arange(len(roles.services))
        )
        asks = is_open & ~learned[metrics.row] & self._witnesses.any(axis=0)[metrics.service]
        self._asks = asks if asks.any() else None
        self._counted = metrics.counted[evidence.tests.metric]

    def _errors(self, since: int, out: Grades) -> None:
        evidence = self._evidence
        failures, tests, metrics = evidence.failures, evidence.tests, evidence.metrics
        certainty, samples = failures.certainty[since:] * self._counted, failures.samples[since:]
        if not np.count_nonzero(certainty * (samples + (certainty >= 0.5))):
            return
        owners = metrics.volume[tests.metric]
        needed = np.clip(evidence.volumes.steps_in_a_row[owners], FEWEST_SAMPLES, LAUNCH_SAMPLES)
        ample = (
            evidence.traffic.so_far[since:, owners]
            >= FEWEST_SAMPLES * evidence.volumes.thin_below[owners]
        )
        ample |= np.isnan(evidence.traffic.requests[since:, owners])
        is_slice = metrics.is_slice[tests.metric]
        # A thin route may not get as many requests in a whole rollout.
        ample |= failures.extra[since:] >= np.where(is_slice, THIN_FAILURES, CERTAIN_REQUESTS)
        going_on = failures.going_on[since:]
        # A few of a new kind of error may be many or nothing, where there is no volume to tell.
        unsized = (tests.allowance > 0) & ~metrics.is_share[tests.metric]
        plain = (
            (failures.plain[since:] > 0)
            & metrics.is_share[tests.metric]
            & (samples >= evidence.volumes.steps_in_a_row[owners])
        )
        harm = (certainty >= 1) & (going_on == 1) & (((samples >= needed) & ample) | plain)
        unsettled = (certainty >= 0.5) & (((samples > 0) & (going_on > 0)) | unsized)
        if is_slice.any():
            # A thin route's last failure may stay its newest sample for long.
            age = (
                np.arange(since, evidence.steps)[:, None]
                - evidence.deviations.sample[since:, tests.metric]
            )
            unsettled &= ~is_slice | ((failures.extra[since:] > 1.5) & (age < LAUNCH_SAMPLES))
            harm |= (
                is_slice
                & (certainty >= 1)
                & (failures.all_failed[since:] >= CERTAIN_REQUESTS)
                & (samples >= needed)
            )
        for grade, seen in (
            (Grade.HARM, harm),
            (Grade.UNSETTLED, unsettled),
            (Grade.TOLERATED, certainty >= 1),
        ):
            out.note(Pattern.ERRORS, grade, evidence.of_tests(seen))
        strength = np.sqrt(certainty) * (samples > 0)
        failing = harm & is_slice & (failures.failing_samples[since:] >= FEWEST_SAMPLES)
        out.strength[:, tests.metric] = np.fmax(strength, BEYOND_DOUBT * failing)

    def _leaks(self, since: int, out: Grades) -> None:
        evidence = self._evidence
        samples, growth = evidence.shapes.growth_samples[since:], evidence.shapes.growth[since:]
        if not np.count_nonzero(samples):
            return
        deviations, metrics = evidence.deviations, evidence.metrics
        excess = deviations.excess[since:]
        slow = (samples >= MOST_SAMPLES / 2) & (excess > np.log1p(SLOW_LEAK)) & ~metrics.user_sized
        harm = (samples >= LAUNCH_SAMPLES) & (deviations.exceeds_tolerance[since:] | slow)
        heading = (samples > 0) & (np.expm1(np.minimum(excess, 1)) + growth > NOTICEABLE)
        if heading.any():
            # Good releases had climbed as far at this age, and were no leaks.
            heading &= ~(evidence.departures.spreads[since:] < CERTAIN_SIGMAS)
        out.note(Pattern.LEAK, Grade.HARM, harm)
        out.note(Pattern.LEAK, Grade.UNSETTLED, heading)
        np.fmax(out.strength, (1 + growth) * (harm | heading), out=out.strength)

    def grade(self, since: int, out: Grades) -> None:
        """Notes in `out`, which holds the steps from `since` on, what it makes of each metric."""
        evidence, traits = self._evidence, self._traits
        if len(self._counted):
            self._errors(since, out)
        self._leaks(since, out)
        seen, constants = (evidence.shapes.cells, evidence.deviations.cells), evidence.constants
        metrics, departures = constants.metrics, evidence.departures.cells
        _grade_shifts(*seen, departures, metrics, constants.baseline, traits, since, out.cells)
        _grade_the_rest(*seen, metrics, traits, since, out.cells)
        if evidence.called_normal:
            forgiven = evidence.departures.forgiven[since:]
            out.note(Pattern.SHIFT, Grade.TOLERATED, evidence.labelled & forgiven)
        if self._asks is not None and np.count_nonzero(
            changed := (out.grade == Grade.HARM.value) & self._asks
        ):
            shown = (out.grade >= Grade.DOUBTFUL.value) @ self._witnesses
            out.asks[:] = changed & ~shown[:, evidence.metrics.service]
            out.grade[out.asks] = Grade.UNSETTLED.value
