"""Keeps each deployment's session in step with the database, which alone holds the truth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from rollwatch.clock import WEEK
from rollwatch.decision.session import Session
from rollwatch.errors import InputError
from rollwatch.service.cache import Cache
from rollwatch.service.models import Assignment, Models
from rollwatch.service.opening import check_services, check_size
from rollwatch.settings.service import ServiceSettings
from rollwatch.store import deployments
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record
from rollwatch.store.points import Points, Strip
from rollwatch.store.recording import Recording

NO_POINTS = Points.of(())
# Python objects around the arrays: names, dictionaries and the arrays' own headers.
OVERHEAD_BYTES, OVERHEAD_BYTES_PER_SERIES = 20_000, 400


@dataclass(frozen=True)
class Tracked:
    """A deployment at one revision."""

    opened_at: float
    revision: int
    has_history: bool
    assignment: Assignment
    recording: Recording
    session: Session
    session_bytes: int
    weighed_at_steps: int


class Tracker:
    """The caller holds the deployment's turn."""

    def __init__(self, database: Database, models: Models, settings: ServiceSettings) -> None:
        self._database, self._models, self._limits = database, models, settings.limits
        self.cache: Cache[Tracked] = Cache(settings.cache_megabytes * 1e6)

    def _cached(self, record: Record) -> Tracked | None:
        held = self.cache.get(record.id)
        if held is None or held.revision > record.revision or self._models.was_reverted(record):
            return None
        same = (held.opened_at, held.has_history, held.assignment.version)
        return (
            held if same == (record.opened_at, record.has_history, record.model_version) else None
        )

    def _admit(self, record: Record, recording: Recording, points: Points) -> None:
        check_services(record.services, (key.service for key in points.series), "points")
        if len(points) and points.table["time"].min() < record.begins - WEEK:
            raise InputError("points: a timestamp lies more than a week before the start")
        check_size(recording.size_with(points), self._limits)

    def judge(
        self, record: Record, points: Points, closed: bool, history: Sequence[Strip] | None = None
    ) -> tuple[Tracked, Points]:
        """Judges what is stored together with these points, and returns those that are news.

        `history` is given when it is not stored yet.
        """
        is_new = history is not None
        held = None if is_new else self._cached(record)
        if held is not None:
            assignment, recording, seen = held.assignment, held.recording, held.revision
        else:
            assignment, seen = self._models.assigned(record), 0
            if history is None:
                history = deployments.history(self._database, record)
            step = assignment.step_seconds
            recording = Recording.of(record.begins, record.step_seconds, step, history)
        if seen < record.revision:
            recording, _ = recording.with_points(deployments.points(self._database, record, seen))
        if len(points) or is_new:
            self._admit(record, recording, points)
        recording, news = recording.with_points(points)
        steps = recording.steps(closed)
        if held is not None and held.recording.amendments == recording.amendments:
            try:
                held.session.update(*recording.live(closed))
            except Exception:
                self.cache.drop(record.id)
                raise
            tracked = replace(held, recording=recording)
            # Weighing takes longer than a step does, so it is done only as the rollout grows.
            if steps > 1.25 * held.weighed_at_steps + 8:
                tracked = replace(
                    tracked, session_bytes=held.session.nbytes, weighed_at_steps=steps
                )
            return tracked, news
        if history is None:
            history = deployments.history(self._database, record)
        session = assignment.judge.open(recording.rollout(history, record.metadata, closed))
        tracked = Tracked(
            opened_at=record.opened_at,
            revision=record.revision,
            has_history=record.has_history or is_new,
            assignment=assignment,
            recording=recording,
            session=session,
            session_bytes=session.nbytes,
            weighed_at_steps=steps,
        )
        return tracked, news

    def keep(self, record: Record, tracked: Tracked) -> None:
        """Caches what was judged, once the database holds it as this record."""
        if record.state != "open":
            self.cache.drop(record.id)
            return
        overhead = OVERHEAD_BYTES + OVERHEAD_BYTES_PER_SERIES * len(tracked.recording.rows)
        nbytes = tracked.session_bytes + tracked.recording.nbytes + overhead
        self.cache.put(record.id, replace(tracked, revision=record.revision), nbytes)
