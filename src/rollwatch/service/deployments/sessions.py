"""Keeps each deployment's session in step with the database, which alone holds the truth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

from rollwatch.core.cache import Cache
from rollwatch.core.memory import Trace
from rollwatch.core.records import Rollout
from rollwatch.core.time import WEEK
from rollwatch.decision.blame.troubles import Trouble
from rollwatch.decision.checks import Check
from rollwatch.decision.judge import Judge
from rollwatch.decision.session import Session
from rollwatch.errors import InputError
from rollwatch.service import workload
from rollwatch.service.champions import Assignment, Champions
from rollwatch.service.deployments.opening import check_services, check_size, text_length
from rollwatch.settings.service import ServiceSettings
from rollwatch.store import deployments, histories
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record
from rollwatch.store.export import in_context
from rollwatch.store.modes import Mode
from rollwatch.store.points import Points, Strip
from rollwatch.store.recording import LIVE_WEIGHT, Recording, Size

NO_POINTS = Points.of(())
# Python objects around the arrays: names, meanings, checks and the arrays' own headers.
OVERHEAD_BYTES, OVERHEAD_BYTES_PER_SERIES = 36_000, 3_800
_STORED = attrgetter("opened_at", "revision")
_IDENTITY = attrgetter("opened_at", "has_history", "history_read_at", "model_version", "answered")


@dataclass
class Given:
    """What a session was last given. A write that fails leaves that ahead of the cache."""

    recording: Recording
    checks: list[Check] | None = None
    """Of those points, once someone has read them."""


@dataclass(frozen=True)
class Judged:
    """A deployment's points, and the session that has judged them."""

    assignment: Assignment
    recording: Recording
    session: Session
    given: Given
    session_bytes: int
    weighed_at_steps: int
    troubles: tuple[Trouble, ...] | None = None
    """As last stored, if that is known."""
    left_out: int = 0
    """Points from before the start that the history had no place for."""

    @property
    def is_as_judged(self) -> bool:
        """Whether the session has these very points, with none set aside since."""
        return self.given.recording is self.recording and self.session.evidence.excused is None


class Held(NamedTuple):
    """A deployment as this replica last stored or read it."""

    record: Record
    tracked: Judged
    mode: Mode | None
    """Its mode at that revision. Known only while no other replica seems to be writing to it."""


def _updated(tracked: Judged, recording: Recording, closed: bool, unchanged: int) -> Judged:
    """`unchanged` is how many steps the two recordings have in common."""
    session, weighed = tracked.session, tracked.weighed_at_steps
    live, control = recording.live(closed)
    given = tracked.given
    unchanged = unchanged if given.recording is tracked.recording else 0
    given.recording, given.checks = recording, None
    session.update(live, control, unchanged)
    # Weighing takes longer than a step does, so it is done only as the rollout grows.
    if live.shape[1] > 1.25 * weighed + 20:
        tracked = replace(tracked, session_bytes=session.nbytes, weighed_at_steps=live.shape[1])
    return replace(tracked, recording=recording)


def replay(judge: Judge, rollout: Rollout) -> Session:
    """Judges a whole rollout that is not kept, in turn with other work of its size."""

    def work() -> Session:
        workload.claim(rollout.history.size + LIVE_WEIGHT * rollout.live.size)
        return judge.open(rollout)

    return workload.in_turn(work)


class Sessions:
    """The caller holds the deployment's turn."""

    def __init__(self, database: Database, models: Champions, settings: ServiceSettings) -> None:
        self._database, self._models, self._limits = database, models, settings.limits
        self.cache: Cache[Held] = Cache(settings.cache_megabytes * 1e6)

    def _held(self, record: Record) -> Held | None:
        """What is cached, if newer points are all that it may lack."""
        held = self.cache.get(record.id)
        if held is None or held.record.revision > record.revision:
            return None
        same = _IDENTITY(held.record) == _IDENTITY(record)
        if record.verdict != "rollback" and self._models.is_outdated(held.tracked.assignment):
            return None
        return held if same and not self._models.was_reverted(record) else None

    def _admit(self, record: Record, recording: Recording, points: Points, size: Size) -> None:
        check_services(record.services, {service for service, _ in points.series}, "points")
        if len(points) and points.span[0] < record.begins - WEEK:
            raise InputError("points: a timestamp lies more than a week before the start")
        if record.source != "push" and recording.has_slices:
            # Nobody chose how many slices the source has, and no more than fit are added.
            size = size._replace(series=min(size.series, self._limits.series))
        check_size(size, self._limits)

    def judge(
        self,
        record: Record,
        points: Points,
        closed: bool,
        history: Sequence[Strip] | None = None,
        memory: Sequence[Trace] | None = None,
    ) -> tuple[Judged, Points]:
        """Judges what is stored together with these points, and returns those that are news.

        `history` and `memory` are given when they are not stored yet.
        """
        return workload.in_turn(lambda: self._judge(record, points, closed, history, memory))

    def _judge(
        self,
        record: Record,
        points: Points,
        closed: bool,
        history: Sequence[Strip] | None,
        memory: Sequence[Trace] | None,
    ) -> tuple[Judged, Points]:
        is_new = history is not None
        held = None if is_new else self._held(record)
        if held is not None:
            assignment, recording = held.tracked.assignment, held.tracked.recording
        else:
            assignment = self._models.assigned(record)
            if record.revision or history is None:
                past = histories.stored_points(self._database, record)
                workload.claim(past + deployments.stored_points(self._database, record))
            if history is None:
                history = histories.of(self._database, record)
            step = assignment.step_seconds
            recording = Recording.of(record.begins, record.step_seconds, step, history)
        unchanged = recording.matrix.shape[1]
        if (seen := held.record.revision if held else 0) < record.revision:
            for stored in deployments.points(self._database, record, seen):
                workload.claim(recording.work_for(stored, recording.size_with(stored)))
                recording, _ = recording.with_points(stored)
                unchanged = min(unchanged, recording.first_step(stored))
        if record.source != "push":
            points = recording.room_for(points, self._limits.series)
        size = recording.size_with(points)
        if len(points) or is_new:
            self._admit(record, recording, points, size)
        workload.claim(recording.work_for(points, size))
        recording, news = recording.with_points(points)
        if held is not None and held.tracked.recording.amendments == recording.amendments:
            try:
                unchanged = max(min(unchanged, recording.first_step(news)), 0)
                updated = _updated(held.tracked, recording, closed, unchanged)
                in_step = held.record.revision == record.revision
                return updated if in_step else replace(updated, troubles=None), news
            except Exception:
                self.cache.drop(record.id)
                raise
        workload.claim(recording.size_with(NO_POINTS).points)
        if history is None:
            history = histories.of(self._database, record)
        rollout = recording.rollout(history, record.metadata, closed)
        session = assignment.judge.open(in_context(self._database, record, rollout, memory))
        steps, left_out = recording.steps(closed), recording.left_out(history)
        given, nbytes = Given(recording), session.nbytes
        return Judged(assignment, recording, session, given, nbytes, steps, None, left_out), news

    def checks(self, record: Record) -> list[Check]:
        """Of an open deployment's newest step. Only a session that is not at hand is replayed."""
        held = self._held(record)
        if held and held.record.revision == record.revision and held.tracked.is_as_judged:
            tracked = held.tracked
        else:
            self.keep(record, tracked := self.judge(record, NO_POINTS, closed=False)[0])
        if tracked.given.checks is None:
            tracked.given.checks = tracked.session.checks()
        return tracked.given.checks

    def keep(self, record: Record, tracked: Judged, mode: Mode | None = None) -> None:
        """Caches what was judged, once the database holds it as this record."""
        if record.state != "open":
            self.cache.drop(record.id)
            return
        overhead = OVERHEAD_BYTES + OVERHEAD_BYTES_PER_SERIES * len(tracked.recording.rows)
        nbytes = tracked.session_bytes + tracked.recording.nbytes + overhead
        nbytes += text_length(record.metadata, record.scope, record.definitions)
        self.cache.put(record.id, Held(record, tracked, mode), nbytes)

    def carry(self, record: Record, written: Record) -> None:
        """Follows a write that judged nothing, or the next step would be judged twice."""
        held = self.cache.get(record.id)
        if written.state != "open":
            self.cache.drop(record.id)
        elif held and _STORED(held.record) == _STORED(record):
            self.keep(written, held.tracked, held.mode)
