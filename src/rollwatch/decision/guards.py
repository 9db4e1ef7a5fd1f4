"""Plain disasters, and the user's own limits. Only a person overrides one."""

import numpy as np

from rollwatch.core.records import Flags
from rollwatch.decision.grades import Grade, Grades, Pattern
from rollwatch.decision.harm import (
    CERTAIN_REQUESTS,
    CERTAIN_SIGMAS,
    DOUBLING,
    FEWEST_SAMPLES,
    LASTING_SAMPLES,
    LAUNCH_SAMPLES,
    LAUNCH_SECONDS,
    NOTICEABLE,
    SLOW_STARTER,
    TRICKLE,
    launch_steps,
)
from rollwatch.decision.measure.evidence import Evidence
from rollwatch.decision.measure.traffic import Traffic, Volumes, lately

# By definition three restarts. A rate spreads each over two steps, and may fall a little short.
LOOP_RESTARTS = 2.5
# Chosen: a pause, as for a garbage collection, is over sooner.
STALL_SECONDS = 15
# Chosen: new workers would do at least this share of what the stable ones do.
SMALLEST_CREW = 0.1


class Guards:
    def __init__(self, evidence: Evidence) -> None:
        roles, metrics = evidence.roles, evidence.metrics
        self._services = services = Volumes._make(
            one[: len(roles.services)] for one in evidence.volumes
        )
        self._evidence, step = evidence, evidence.step_seconds
        self._launch_steps = launch_steps(step, FEWEST_SAMPLES)
        self._fewest_steps = int(np.clip(STALL_SECONDS // step, FEWEST_SAMPLES, LAUNCH_SAMPLES))
        # What is said of a whole service goes to its volume, or else to its first metric.
        firsts = np.unique(roles.service, return_index=True)[1][services.service]
        self._has_volume = services.volume_row >= 0
        self._speakers = metrics.row.searchsorted(
            np.where(self._has_volume, services.volume_row, firsts)
        )
        no_traffic = roles.per_service("no_traffic", object)[services.service]
        self._needs_traffic = no_traffic != "judge"
        self._stops_thin = no_traffic == "rollback"
        self._minds_thin = bool(self._stops_thin.any())
        # Workers take their own work, unless it comes in partitions, of which there may be too few.
        self._pulls = self._has_volume & roles.of_kind("work")[services.volume_row]
        self._pulls &= ~services.partitioned
        policy = roles.per_service("vanished", object)[metrics.service]
        self._missed = (metrics.judged | roles.of_kind("traffic")[metrics.row]) & (
            policy != "judge"
        )
        self._missed &= metrics.whole < 0
        family = roles.slicing.family[metrics.row]
        self._families = [
            np.flatnonzero(family == one)
            for one in np.unique(family[self._missed & metrics.is_slice])
        ]
        self._vanished = np.where(policy == "rollback", Grade.GUARDED, Grade.UNSETTLED)
        own = (metrics.service[:, None] == services.service) & (metrics.whole < 0)[:, None]
        self._latency, self._cpu = (
            own & roles.of_kind(kind)[metrics.row, None] for kind in ("latency", "cpu")
        )
        self._of_pods = (
            own & ~roles.of_kind("traffic", "work", "errors", "success")[metrics.row, None]
        )
        self._own = np.array([not roles.meanings[row].of_neighbour for row in metrics.row], bool)
        # A slice's failures go to the scorer, so that a label or a habit can forgive them.
        self._own &= (metrics.whole < 0) & ~metrics.narrow
        self._in_a_row = evidence.volumes.steps_in_a_row[metrics.service]
        patience = np.maximum(evidence.bounds.patience, FEWEST_SAMPLES)
        self._patience = np.where(metrics.whole < 0, patience, np.inf)

    @property
    def _traffic(self) -> Traffic:
        """Steps by services."""
        return self._evidence.traffic[:, : len(self._speakers)]

    def _failing(self, since: int) -> Flags:
        """A tenth of the requests fail and go on failing, or all of them fail."""
        evidence = self._evidence
        failures, shapes = evidence.unforgiven.failures, evidence.unforgiven.shapes
        tested, metrics = evidence.tests.metric, evidence.metrics
        owners, counted = metrics.volume[tested], metrics.counted[tested]
        in_a_row = evidence.volumes.steps_in_a_row[owners]
        certainty = np.where(counted, failures.certainty[since:], shapes.certainty[since:, tested])
        ample = ~counted | (
            evidence.traffic.so_far[since:, owners]
            >= FEWEST_SAMPLES * evidence.volumes.thin_below[owners]
        )
        run = failures.failing_samples[since:]
        failing = (run >= np.maximum(in_a_row, FEWEST_SAMPLES)) & (certainty >= 1) & ample
        failing |= (failures.all_failed[since:] >= CERTAIN_REQUESTS) & (run >= in_a_row)
        return evidence.of_tests(failing) & self._own

    def _stopped(self, since: int) -> Flags:
        """Steps by services: pods that did work, and have stopped."""
        traffic, services = self._traffic, self._services
        idle, busy = traffic.idle_steps[since:], traffic.busy_requests[since:]
        # A pod that has just started again needs as long as a new one.
        restarted = lately(traffic.restarted, self._launch_steps + 1, since) > 0
        needed = np.where(
            restarted, max(self._launch_steps, self._fewest_steps), self._fewest_steps
        )
        # No value at all may be a lost scrape.
        patience = self._evidence.bounds.patience[self._speakers]
        needed = np.where(
            np.isnan(traffic.requests[since:]), np.maximum(needed, patience) + 1, needed
        )
        certain = np.where(
            self._has_volume, busy >= CERTAIN_REQUESTS / np.maximum(idle, 1), busy > 0
        )
        steady = (idle > 2 * services.longest_idle) & self._needs_traffic
        return np.asarray((idle >= needed) & certain & (traffic.stable_heard[since:] | steady))

    def _never_started(self, since: int) -> Flags:
        """Steps by services: pods that are there, and have done no work since they came."""
        evidence = self._evidence
        traffic, baseline, usual = (
            self._traffic,
            evidence.baseline,
            self._services.usual_requests,
        )
        idle = traffic.idle_steps[since:] * (traffic.busy_requests[since:] == 0)
        idle *= (traffic.requests[since:] == 0) & self._needs_traffic
        if not (idle >= self._launch_steps).any():
            return np.zeros(idle.shape, bool)
        first = max(since - self._launch_steps, 0)
        theirs = np.nan_to_num(traffic.stable_requests[first:])
        served = lately(theirs, self._launch_steps, since - first)
        # They may have no weight yet, unless the stable pods serve less than the service did.
        noise = np.hypot(baseline.noise / np.sqrt(self._launch_steps), baseline.drift)[
            self._speakers
        ]
        lost = served < self._launch_steps * usual * (
            1 - np.fmax(CERTAIN_SIGMAS * noise, NOTICEABLE)
        )
        overdue = idle * evidence.step_seconds >= 2 * LAUNCH_SECONDS
        overdue &= TRICKLE / 2 * idle * served / self._launch_steps >= CERTAIN_REQUESTS
        missed = SMALLEST_CREW * idle * served / self._launch_steps >= CERTAIN_REQUESTS
        overdue |= self._pulls & missed & (idle >= SLOW_STARTER * self._launch_steps)
        # Alone, pods that rest may just have been sent nothing, and a latency means answers.
        new, level = evidence.deviations.new[since:], baseline.level
        there = np.isfinite(new) @ self._of_pods & ~(np.isfinite(new) @ self._latency)
        there &= ~((new < level - 2 * DOUBLING) @ self._cpu)
        there &= (idle > 2 * self._services.longest_idle) & (idle * usual >= CERTAIN_REQUESTS)
        there &= idle * evidence.step_seconds >= LAUNCH_SECONDS
        beside = traffic.stable_heard[since:]
        return np.asarray((idle >= self._launch_steps) & np.where(beside, lost | overdue, there))

    def _stalled(self, since: int) -> Flags:
        """Steps by services with no volume: the latency is gone, and what it counted is 0."""
        evidence = self._evidence
        needed, first = self._fewest_steps, max(since - self._fewest_steps, 0)
        silent = evidence.events.silent_steps[since:] >= np.maximum(
            evidence.bounds.patience, needed
        )
        nothing = (
            evidence.new[evidence.metrics.row, first:].T == 0
        ) & evidence.deviations.exceeds_tolerance[first:]
        nothing = (lately(nothing, needed, since - first) >= needed) & evidence.metrics.is_sum
        stalled = (silent @ self._latency) & (nothing @ self._of_pods) & ~self._has_volume
        return np.asarray(stalled & ~self._traffic.stable_heard[since:] & self._needs_traffic)

    def _too_thin(self, since: int) -> Flags:
        first = max(since - FEWEST_SAMPLES, 0)
        traffic = self._traffic[first:]
        thin = (traffic.requests < self._services.thin_below) & ~traffic.skipped
        return (lately(thin, FEWEST_SAMPLES, since - first) >= FEWEST_SAMPLES) & self._stops_thin

    def _of_metrics(self, by_service: Flags) -> Flags:
        found = np.zeros((len(by_service), len(self._missed)), bool)
        found[:, self._speakers] = by_service
        return found

    def _crashes(self, since: int, out: Grades) -> None:
        evidence, restarts = self._evidence, self._evidence.events.restarts[since:]
        recent = lately(evidence.traffic.restarted, LASTING_SAMPLES, since) > 0
        loop = (restarts >= LOOP_RESTARTS) & (evidence.events.restart_steps[since:] > 1)
        nearly = (restarts >= LOOP_RESTARTS - 1) & recent[:, evidence.metrics.service]
        out.note(Pattern.CRASHES, Grade.GUARDED, loop)
        out.note(Pattern.CRASHES, Grade.UNSETTLED, nearly)
        out.note(Pattern.CRASHES, Grade.TOLERATED, restarts > 0)

    def _silences(self, since: int, silent: Flags, out: Grades) -> None:
        evidence, first = self._evidence, max(since + 1 - FEWEST_SAMPLES, 0)
        for members in self._families:
            # Routes and pods come and go. A metric is lost when none of them has it.
            heard = np.isfinite(evidence.new[evidence.metrics.row[members], first:]).sum(axis=0)
            silent[:, members] &= lately(heard, FEWEST_SAMPLES, since - first)[:, None] == 0
        if not self._has_volume.all():
            out.note(Pattern.HANG, Grade.GUARDED, silent & (self._stalled(since) @ self._latency.T))
        out.note(Pattern.VANISHED, self._vanished, silent & self._missed)

    def grade(self, since: int, out: Grades) -> None:
        """Notes in `out`, which holds the steps from `since` on, what fires and what soon may."""
        evidence, events = self._evidence, self._evidence.events[since:]
        any_event = np.count_nonzero(events.cells.view(np.uint8))
        if any_event and np.count_nonzero(events.breaches):
            out.note(Pattern.LIMIT, Grade.GUARDED, events.breaches >= self._in_a_row)
        if np.count_nonzero(evidence.unforgiven.failures.failing_samples[since:]):
            out.note(Pattern.ERRORS, Grade.GUARDED, self._failing(since))
        if any_event and np.count_nonzero(events.restarts):
            self._crashes(since, out)
        if np.count_nonzero(evidence.traffic.idle_steps[since:, : len(self._speakers)]):
            outage = self._stopped(since) | self._never_started(since)
            out.note(Pattern.HANG, Grade.GUARDED, self._of_metrics(outage))
        if self._minds_thin:
            out.note(Pattern.NO_TRAFFIC, Grade.GUARDED, self._of_metrics(self._too_thin(since)))
        if any_event and np.count_nonzero(silent := events.silent_steps >= self._patience):
            self._silences(since, silent, out)
