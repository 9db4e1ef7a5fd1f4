"""The built-in scorer: how strongly the evidence speaks of harm, before any learning."""

import numpy as np

from rollwatch.core.records import Flags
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


class Prior:
    def __init__(self, evidence: Evidence, learned: Flags) -> None:
        roles, metrics = evidence.roles, evidence.metrics
        self._evidence, meanings = evidence, [roles.meanings[row] for row in metrics.row]
        # Harm in calls to others is theirs, and a stand-in for a real metric can only hold.
        self._ceiling = np.select(
            list(
                np.array([(one.of_neighbour, one.last_resort) for one in meanings], bool)
                .reshape(-1, 2)
                .T
            ),
            [Grade.DOUBTFUL, Grade.UNSETTLED],
            Grade.HARM,
        )
        is_open = np.array([one.is_open for one in meanings], bool)
        # Metrics by metrics: those of known meaning that speak for an open one's service.
        self._witnesses = (metrics.judged & ~is_open)[:, None] & (
            metrics.service[:, None] == metrics.service
        )
        self._asks = is_open & ~learned[metrics.row] & self._witnesses.any(axis=0)
        # Load comes in bursts, as at a garbage collection, and that hurts nobody by itself.
        self._spiky = roles.of_kind("latency", "errors", "success", "unknown")[metrics.row]
        self._spiky &= evidence.baseline.samples >= FEWEST_HISTORY_SAMPLES
        # Rare failures and restarts have a level far below the least that their scale shows.
        counts = (metrics.counted | metrics.crashes) & ~metrics.linear
        self._least = np.log(metrics.zero, out=np.full(len(counts), -np.inf), where=counts)
        known = ~roles.of_kind("unknown")[metrics.row]
        self._start_steps = start_steps(evidence.habits, metrics) * known
        self._has_habit = (self._start_steps > 0) & ~metrics.is_slice
        self._latency = roles.of_kind("latency")[metrics.row]

    def _errors(self, since: int, out: Grades) -> None:
        evidence = self._evidence
        failures, tests, metrics = evidence.failures, evidence.tests, evidence.metrics
        owners, counted = metrics.volume[tests.metric], metrics.counted[tests.metric]
        certainty, samples = failures.certainty[since:] * counted, failures.samples[since:]
        if not (certainty * (samples + (certainty >= 0.5))).any():
            return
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
        if not samples.any():
            return
        deviations, metrics = evidence.deviations, evidence.metrics
        excess = deviations.excess[since:]
        slow = (samples >= MOST_SAMPLES / 2) & (excess > np.log1p(SLOW_LEAK)) & ~metrics.user_sized
        harm = (samples >= LAUNCH_SAMPLES) & (deviations.exceeds_tolerance[since:] | slow)
        heading = (samples > 0) & (np.expm1(np.minimum(excess, 1)) + growth > NOTICEABLE)
        if heading.any():
            # Good releases had climbed as far at this age, and were no leaks.
            heading &= ~(evidence.departures(since).spreads < CERTAIN_SIGMAS)
        out.note(Pattern.LEAK, Grade.HARM, harm)
        out.note(Pattern.LEAK, Grade.UNSETTLED, heading)
        np.fmax(out.strength, (1 + growth) * (harm | heading), out=out.strength)

    def _may_be_starting(self, since: int) -> Flags:
        evidence = self._evidence
        shapes = evidence.shapes
        effect, pace, launch = shapes.effect[since:], shapes.pace[since:], shapes.launch[since:]
        # Noise alone gives a flat start a slight climb.
        modest = effect < np.where(pace < -FADING, GROSS, BEYOND_ANY_START)
        # A backlog is judged by whether it drains, however large it begins.
        young = (launch <= 1) & (modest | evidence.metrics.drains)
        return np.asarray(evidence.metrics.warms_up & (young | (pace > FADING)))

    def _shifts(self, since: int, out: Grades) -> None:
        evidence = self._evidence
        shapes, deviations, metrics = evidence.shapes, evidence.deviations, evidence.metrics
        effect, certainty = shapes.effect[since:], shapes.certainty[since:]
        moved = effect >= np.minimum(metrics.tolerance, NOTICEABLE)
        if not moved.any():
            return
        run, earlier = shapes.run_samples[since:], evidence.baseline.excursions
        size, starting = effect / metrics.harm_threshold, self._may_be_starting(since)
        out.starting[:] = starting & moved
        often = (effect <= earlier.often_height + NOTICEABLE) & (run <= earlier.often_samples)
        often &= ~deviations.beside_stable[since:]
        lasted = (certainty >= 1) & (shapes.duration[since:] >= 1) & ~often
        settled = lasted & ~starting & ~deviations.seen_once[since:]
        early = (shapes.launch[since:] <= 1) | (run == shapes.samples[since:]) & (
            run < LAUNCH_SAMPLES
        )
        # A source's newest sum may still be filling up, and would then hold the verdict for ever.
        likely = (
            (certainty >= np.where(early, MOST_OF / 2, MOST_OF))
            & ~often
            & ~(metrics.is_sum & (run <= 1))
        )
        real = (effect >= REAL_SIGMAS * shapes.error[since:]) & (effect >= NOTICEABLE)
        real &= ~metrics.is_slice | (certainty >= 1)
        likely &= ~metrics.is_slice | (certainty >= MOST_OF) & (run >= FEWEST_SAMPLES)
        out.note(Pattern.SHIFT, Grade.HARM, settled & (size >= 1))
        # It may yet fade, but this service's starts are known, and are over by now.
        overdue = lasted & (shapes.launch[since:] > 1) & self._has_habit & (size >= 1)
        if (doubtful := settled & (size < 1) & ~metrics.user_sized | overdue).any():
            unlike = evidence.departures(since).spreads >= UNLIKE_GOOD_RELEASES
            out.note(Pattern.DEPARTURE, Grade.HARM, doubtful & unlike & ~metrics.is_slice)
        out.note(Pattern.SHIFT, Grade.UNSETTLED, likely & (size >= 1))
        out.note(Pattern.SHIFT, Grade.DOUBTFUL, lasted)
        out.note(Pattern.SHIFT, Grade.TOLERATED, real & (shapes.samples[since:] >= LASTING_SAMPLES))
        with np.errstate(invalid="ignore"):
            sure = np.nan_to_num(effect / shapes.error[since:] / REAL_SIGMAS)
        counts = moved & ~often & (~metrics.is_slice | (certainty >= MOST_OF))
        np.fmax(out.strength, np.minimum(size, sure), out=out.strength, where=counts)

    def _spikes(self, since: int, out: Grades) -> None:
        shapes = self._evidence.shapes
        spikes = shapes.spikes[since:] * self._spiky
        swing = shapes.swing[since:] * (self._spiky & self._latency)
        strength = np.maximum(spikes / SPIKES, swing / SWING)
        out.note(Pattern.SPIKES, Grade.HARM, strength >= 1)
        out.note(Pattern.SPIKES, Grade.UNSETTLED, spikes >= FEWEST_SAMPLES)
        np.fmax(out.strength, strength, out=out.strength)

    def _usual_start(self, since: int, out: Grades) -> None:
        """Until it has come down, a start like the usual ones may be one that never settles."""
        evidence = self._evidence
        if self._has_habit.any():
            deviations = evidence.deviations
            ages = np.arange(since, evidence.steps)[:, None] - deviations.started[since:]
            forgiven = deviations.whole[since:] - deviations.excess[since:]
            raised = forgiven >= evidence.habits.lasting + evidence.metrics.harm_threshold
            out.note(
                Pattern.USUAL_START,
                Grade.UNSETTLED,
                raised & (ages < self._start_steps) & self._has_habit,
            )

    def _notices(self, since: int, out: Grades) -> None:
        """What stops nothing, but is worth a look."""
        evidence = self._evidence
        deviations, metrics, baseline = evidence.deviations, evidence.metrics, evidence.baseline
        first = max(since + 1 - FEWEST_SAMPLES, 0)
        new, stable, usual = (
            deviations.new[first:],
            deviations.stable[first:],
            deviations.usual[first:],
        )

        def lasting(seen: Flags) -> Flags:
            runs = np.zeros(seen.shape, bool)
            runs[2:] = seen[2:] & seen[1:-1] & seen[:-2]
            return runs[since - first :]

        far = np.fmax(
            metrics.harm_threshold, CERTAIN_SIGMAS * np.hypot(baseline.noise, baseline.drift)
        )
        worse = stable - np.fmax(usual, self._least) > far
        out.stable_trouble[:] = (
            lasting(worse) & metrics.judged & ~metrics.is_sum & ~metrics.is_slice
        )
        collapsed = (
            lasting(np.fmin(stable, usual) - new > COLLAPSE) & self._latency & ~metrics.is_slice
        )
        out.note(Pattern.STABLE_TROUBLE, Grade.TOLERATED, out.stable_trouble)
        out.note(Pattern.COLLAPSE, Grade.TOLERATED, collapsed)
        if evidence.called_normal:
            labelled = np.isin(np.arange(len(far)), list(evidence.called_normal))
            out.note(Pattern.SHIFT, Grade.TOLERATED, labelled & evidence.forgiven(since))

    def grade(self, since: int, out: Grades) -> None:
        """Notes in `out`, which holds the steps from `since` on, what it makes of each metric."""
        looks = self._errors, self._leaks, self._shifts, self._spikes, self._usual_start
        for look in (*looks, self._notices):
            look(since, out)
        np.minimum(out.grade, self._ceiling, out=out.grade, casting="unsafe")
        if (changed := (out.grade == Grade.HARM.value) & self._asks).any():
            out.asks[:] = changed & ~((out.grade >= Grade.DOUBTFUL.value) @ self._witnesses)
            out.grade[out.asks] = Grade.UNSETTLED
