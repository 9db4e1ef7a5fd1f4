"""Whether what a detector sees after a release is harm, and whether it began with the release.

Nearly every release changes some metric for good, which a detector rightly finds strange. So the
built-in judge goes on, over the whole service, and says whether the change matters.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rollwatch.core import grid
from rollwatch.core.answers import Answer
from rollwatch.core.memory import Span
from rollwatch.core.records import Flags, Rollout, SeriesKey, ServiceFrame
from rollwatch.core.time import WEEK, first_slot
from rollwatch.decision.findings import findings_at
from rollwatch.decision.grades import Grade
from rollwatch.decision.harm import FEWEST_SAMPLES
from rollwatch.decision.judge import Judge
from rollwatch.decision.measure.traffic import lately
from rollwatch.detectors.scores import Scores
from rollwatch.explain.alarm import window_of
from rollwatch.explain.evidence import MOST_SERIES, find_evidence, put_in_words
from rollwatch.service.watches.built_in import built_in_detector
from rollwatch.settings import Settings
from rollwatch.store.deployments import Record
from rollwatch.store.late_faults import Began, LateFault
from rollwatch.store.release_watches import ReleaseWatch

# Chosen: a watch has a hundred times a rollout's steps in which to meet a hiccup or a pod's start.
# So harm must show in this many of the last so many.
HARMFUL_STEPS, OF_THE_LAST = 4, 8
# A change was first seen when it last rose past this share of its size. An even climb from the
# release on does so within the first part of its time.
ONSET_SHARE, FIRST_PART = 0.15, 0.25


class HarmCheck:
    """One service since one release."""

    def __init__(
        self,
        release: ReleaseWatch,
        frame: ServiceFrame,
        record: Record,
        answers: Sequence[Answer],
        faults: Sequence[LateFault],
        rollouts: Sequence[Span],
        settings: Settings,
    ) -> None:
        """`faults` and `rollouts` are the service's earlier ones."""
        self.deployment_id, self.decision = release.deployment_id, settings.decision
        self._release, step = release, frame.step_seconds
        first = self._first = first_slot(release.start, step)
        oldest = min(max(frame.first_slot, first - WEEK // step), first)
        self._live = replace(
            frame, first_slot=first, values=frame.between(first, max(frame.end_slot, first)).copy()
        )
        past = replace(frame, first_slot=oldest, values=frame.between(oldest, first))
        # An earlier fault would make the next look usual. But the level just before the release
        # stays, or a fault that goes on would be put down to it.
        for fault in faults:
            if not fault.marked_false and fault.end > oldest * step:
                past = grid.blanked(past, fault.since, min(fault.end, (first - OF_THE_LAST) * step))
        rollout = Rollout(
            series=tuple(SeriesKey(frame.service, metric) for metric in frame.metrics),
            first_slot=first,
            step_seconds=step,
            history=past.values,
            live=self._live.values,
            metadata=record.metadata,
            definitions=record.definitions,
            launches=tuple(one.start // step for one in rollouts),
            answers=tuple(answers),
        )
        self._session = Judge(None, settings.decision).open(rollout)
        # Starts are no yardstick for pods that have settled.
        for one in rollouts:
            past = grid.blanked(past, one.start, one.end)
        # A champion's threshold is set for alarming alone, and must not hide what this one sees.
        self._stream = built_in_detector(step, record.definitions, settings).stream(past)
        self._rare = self._stream.push(self._live.values).alarms

    @property
    def nbytes(self) -> int:
        return self._session.nbytes + self._live.values.nbytes

    def push(self, block: ServiceFrame) -> None:
        start = replace(self._live, values=np.full((len(self._live.metrics), 1), np.nan))
        self._live = grid.overlaid(start, self._live, grid.clipped(block, self._first, 2**62))
        self._session.update(self._live.values)
        new = self._stream.push(self._live.values[:, len(self._rare) :])
        self._rare = np.concatenate([self._rare, new.alarms])

    def _of_steps(self, flags: Flags, scores: Scores) -> Flags:
        """From the judge's steps to those of `scores`, within the time of the watch."""
        slots = scores.first_slot + np.arange(len(scores.scores))
        times, found = slots * scores.step_seconds, np.zeros(len(slots), bool)
        watched = (times >= self._release.end) & (times < self._release.until)
        found[watched] = flags[slots[watched] - self._first]
        return found

    def judged(self, scores: Scores) -> Flags:
        return self._of_steps(self._session.scored_steps(), scores) & scores.observed

    def _lasting(self, flags: Flags, scores: Scores) -> Flags:
        often = lately(flags[:, None], OF_THE_LAST, 0)[:, 0] >= HARMFUL_STEPS
        return self._of_steps(flags & often, scores)

    def alarms(self, scores: Scores, is_trained: bool) -> Flags:
        """Where harm lasts and a detector finds it strange. As in a rollout, a guard needs nobody.

        Of a large change in a metric whose bad direction nobody knows, a trained detector decides.
        """
        said, grades = self._session.assessment, self._session.grading.grades
        strange = scores.alarms | self._of_steps(self._rare, scores)
        harm = self._lasting(said.scores >= said.threshold, scores) & strange
        unexplained = (
            self._lasting(np.asarray(grades.asks.any(axis=1)), scores) & scores.alarms & is_trained
        )
        guarded = self._of_steps((grades.grade == Grade.GUARDED).any(axis=1), scores)
        return harm | unexplained | guarded

    def _onset(self, index: int, step: int) -> int:
        """Of the change in one of the judge's metrics, counted from the release's start."""
        excess = self._session.evidence.deviations.excess[: step + 1, index]
        size = np.fmax.reduce(excess[-OF_THE_LAST:])
        if not size > 0:
            return step
        calm = np.flatnonzero(excess[:-FEWEST_SAMPLES] <= ONSET_SHARE * size)
        return int(calm[-1]) + 1 if len(calm) else int(np.isfinite(excess).argmax())

    def _was_there_before(self, frame: ServiceFrame, row: int, end: int) -> bool:
        """Whether the series had come halfway to where it is now when the release began."""
        window = window_of(frame, self._release.start, end, self.decision)
        past, now = (one[row][np.isfinite(one[row])] for one in (window.history, window.live))
        if not (len(past) and len(now)):
            return False
        usual = np.median(past)
        change = np.median(now[-FEWEST_SAMPLES:]) - usual
        return bool(change and (np.median(past[-FEWEST_SAMPLES:]) - usual) / change >= 0.5)

    def fault(self, start: int, end: int, load: Callable[[], ServiceFrame]) -> LateFault:
        """The account of a new alarm. `load` gives the whole frame, which is not kept."""
        session, release, frame = self._session, self._release, load()
        step, seconds = start // frame.step_seconds - self._first, frame.step_seconds
        grade = session.grading.grades.grade[step]
        # A user's threshold can lie below the line of harm.
        chosen, asks = grade >= min(grade.max(), Grade.HARM), session.grading.grades.asks[step]
        chosen = asks if grade.max() < Grade.HARM and asks.any() else chosen
        finding = findings_at(session.grading, step, chosen)[0]
        index = int((chosen & (session.evidence.metrics.row == finding.series)).argmax())
        since = session.time_of(self._onset(index, step))
        began: Began = "after"
        if since - release.end <= max(FIRST_PART * (start - release.end), seconds):
            before = self._was_there_before(frame, finding.series, start + seconds)
            began = "before" if before else "with"
        window = window_of(frame, since, start + seconds, self.decision)
        why = put_in_words(window, find_evidence(window, session.shares(step), MOST_SERIES))
        when = start, end, since, release.start, release.end
        return LateFault(
            release.service, release.deployment_id, *when, began, finding.text, why.to_json()
        )
