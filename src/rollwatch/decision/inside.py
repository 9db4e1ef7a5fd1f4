"""Harm that only shows inside a service: a part that has stopped, or a new kind of error."""

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.grades import BEYOND_DOUBT, Grade, Grades, Pattern
from rollwatch.decision.harm import (
    CERTAIN_REQUESTS,
    FEWEST_SAMPLES,
    LASTING_SAMPLES,
    LAUNCH_SAMPLES,
    SLOW_STARTER,
    launch_steps,
)
from rollwatch.decision.measure.evidence import Evidence
from rollwatch.decision.measure.silences import Silences
from rollwatch.decision.measure.tables import FirstSteps
from rollwatch.decision.measure.traffic import lately

# Chosen: how far a route's share of the requests wanders by itself, and the nats that then tell
# requests that were lost from requests that went elsewhere.
SHARE_DRIFT, TELLING_NATS = 0.07, 2.0
# By definition: "again and again".
MANY_LINES = 10
# Chosen: a line that stands in for a known one comes at most this many times as often.
REWORDED = 3.0


def _misfit(seen: Floats, expected: Floats) -> Floats:
    return np.asarray((seen - expected) ** 2 / (1 + expected + (SHARE_DRIFT * expected) ** 2) / 2)


class Inside:
    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self._launch_steps = launch_steps(evidence.step_seconds, LASTING_SAMPLES)
        self._has_unknown_lines = not evidence.messages.known.all()
        self._first_line = FirstSteps(len(evidence.messages.row))
        self._first_stable_line = FirstSteps(len(evidence.messages.row))

    def _note(self, out: Grades, pattern: Pattern, rows: Integers, grades: Integers) -> None:
        """`grades` is steps by rows."""
        if np.count_nonzero(grades):
            spread = np.zeros(out.grade.shape, np.int64)
            spread[:, self._evidence.metrics.row.searchsorted(rows)] = grades
            out.note(pattern, spread, spread > 0)
            np.fmax(out.strength, BEYOND_DOUBT * (spread >= Grade.HARM), out=out.strength)
            np.fmax(out.strength, spread == Grade.UNSETTLED, out=out.strength)

    def _silent_work(self, silent: Silences) -> Integers:
        """A caller may keep its connection to the stable pods, and then they answer more of it."""
        evidence, parts = self._evidence, self._evidence.parts
        doubt = evidence.metrics.doubt[evidence.metrics.row.searchsorted(parts.row)]
        longest = evidence.volumes.longest_idle[parts.volume]
        stopped = (silent.missed >= CERTAIN_REQUESTS + doubt) & (
            silent.replaced < silent.missed / 2
        )
        stopped &= silent.wanted_steps >= np.maximum(LASTING_SAMPLES, silent.steps / 2)
        stopped &= (silent.steps > 2 * longest) | (silent.stable >= CERTAIN_REQUESTS)
        # If the stable pods have stopped getting it too, then nobody asks for it any more.
        stopped &= (silent.stable > 0) | (silent.stable_if_lost < LASTING_SAMPLES)
        lost = _misfit(silent.stable, silent.stable_if_moved)
        lost -= _misfit(silent.stable, silent.stable_if_lost)
        # Workers take their own work, so the stable ones do more of it either way.
        harm = ((lost >= TELLING_NATS) | parts.is_queue) & (silent.stable > 0)
        harm |= evidence.roles.critical[parts.row]
        settled = silent.steps >= self._launch_steps
        grades = np.select(
            [harm & settled, ~harm & (lost <= -TELLING_NATS)],
            [Grade.HARM, Grade.TOLERATED],
            Grade.UNSETTLED,
        )
        return np.asarray(grades * stopped)

    def _silent_pods(self, silent: Silences, since: int) -> Integers:
        evidence, parts = self._evidence, self._evidence.parts
        has_served = (evidence.traffic.so_far[since:, parts.volume] > 0) & (parts.volume >= 0)
        needed = self._launch_steps * np.where(has_served, 1, SLOW_STARTER)
        stopped = (silent.missed >= CERTAIN_REQUESTS) & (silent.wanted_steps >= FEWEST_SAMPLES)
        grades = np.where(silent.wanted_steps >= needed, Grade.HARM, Grade.UNSETTLED)
        # One that is sent nothing, by now or from the start, may be in no trouble.
        spare = (parts.may_idle & ~has_served) | (2 * silent.wanted_steps < silent.steps)
        return np.asarray(np.where(spare, Grade.TOLERATED, grades) * stopped)

    def _silences(self, since: int, out: Grades) -> None:
        evidence, parts = self._evidence, self._evidence.parts
        silent = evidence.silences[since:]
        if np.count_nonzero(silent.missed >= CERTAIN_REQUESTS):
            grades = np.where(
                parts.is_pod, self._silent_pods(silent, since), self._silent_work(silent)
            )
            self._note(out, Pattern.SILENT, parts.row, grades)
        by_node = silent.node_steps >= FEWEST_SAMPLES
        self._note(out, Pattern.BAD_NODE, parts.row, by_node * Grade.TOLERATED.value)

    def _sick_nodes(self, since: int, out: Grades) -> None:
        evidence = self._evidence
        metrics, deviations = evidence.metrics, evidence.deviations
        if len(evidence.nodes):
            overall = np.fmax(deviations.usual[since:], deviations.stable[since:, metrics.whole])
            worse = np.minimum(evidence.nodes.level[since:], deviations.new[since:]) - overall
            sick = (worse > metrics.harm_threshold[metrics.whole]) & (metrics.whole >= 0)
            sick &= deviations.samples_seen[since:] >= FEWEST_SAMPLES
            out.note(Pattern.BAD_NODE, Grade.TOLERATED, sick & metrics.judged & ~metrics.crashes)

    def _reworded(self, lines: Floats, is_new: Flags, since: int) -> Flags:
        """Steps by groups: a known line has stopped, and this one comes about as often."""
        evidence, messages = self._evidence, self._evidence.messages
        first = max(since - LAUNCH_SAMPLES, 0)
        service, traffic = evidence.roles.service[messages.row], evidence.traffic[first:]
        share = np.fmin(np.nan_to_num(traffic.share[:, service], nan=1), 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = np.nan_to_num(traffic.requests / traffic.stable_requests, nan=1, posinf=1)
        theirs = np.nan_to_num(evidence.stable[messages.row, first:].T) * scale[:, service]
        due = lately(np.fmax(messages.usual * share, theirs), LAUNCH_SAMPLES, since - first)
        gone = due * (~is_new & (lines == 0) & (due >= FEWEST_SAMPLES))
        # A line that a source has moved to or from its pool has not stopped.
        gone = np.where(messages.is_pool, -np.fmax(lines - due, 0), gone)
        return np.asarray(REWORDED * (gone @ (service[:, None] == service)) >= lines)

    def _new_errors(self, since: int, out: Grades) -> None:
        evidence, messages = self._evidence, self._evidence.messages
        steps, first = evidence.steps, max(since - LAUNCH_SAMPLES, 0)
        written = np.nan_to_num(evidence.new[messages.row, first:].T)
        written *= ~evidence.traffic.skipped[first:, evidence.roles.service[messages.row]]
        self._first_line.update(written[since - first :].T > 0, since)
        self._first_stable_line.update(evidence.stable[messages.row, since:] > 0, since)
        whole = evidence.roles.slicing.whole[messages.row]
        read = evidence.readings.first_stable.by_then(since, steps)[:, whole]
        is_new = ~messages.known & ~self._first_stable_line.by_then(since, steps)
        is_new &= messages.has_history | read
        if not np.count_nonzero(found := is_new & self._first_line.by_then(since, steps)):
            return
        lines, busy = (lately(one, LAUNCH_SAMPLES, since - first) for one in (written, written > 0))
        # What a pod writes as it starts, such as a refused connection, dies away.
        going_on = lately(written, 2, since - first) * LAUNCH_SAMPLES >= lines / 2
        needed = np.where(messages.seen_at_launches, self._launch_steps * 3 // 4, LASTING_SAMPLES)
        suspect = going_on & (lines >= FEWEST_SAMPLES) & (busy > 1)
        suspect &= ~self._reworded(lines, is_new, since)
        harm = suspect & (lines >= MANY_LINES) & (busy >= np.maximum(needed, LASTING_SAMPLES))
        grades = np.select([harm, suspect], [Grade.HARM, Grade.UNSETTLED], Grade.TOLERATED)
        self._note(out, Pattern.NEW_ERROR, messages.row, grades * found)

    def grade(self, since: int, out: Grades) -> None:
        """Notes in `out`, which holds the steps from `since` on, what it finds."""
        if len(self._evidence.parts.row):
            self._silences(since, out)
            self._sick_nodes(since, out)
        if self._has_unknown_lines:
            self._new_errors(since, out)
