"""One poll: asks the source about several deployments together, and commits what it said."""

import logging
import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rollwatch.core.grid import clipped
from rollwatch.core.records import ServiceFrame
from rollwatch.core.time import first_slot, iso
from rollwatch.decision.readiness import EMPTY_STEPS_TO_WAIT
from rollwatch.errors import NotFoundError, RollwatchError, UnavailableError
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.deployments.events import BehindError, Event, Polled, PollFailed
from rollwatch.service.deployments.gaps import first_gap
from rollwatch.service.deployments.sessions import Judged
from rollwatch.service.runtime.pasts import Pasts
from rollwatch.service.watches.watcher import Watcher
from rollwatch.sources.base import LATE_SECONDS, Answer, Ask, MetricsSource
from rollwatch.store.deployments import Record
from rollwatch.store.histories import Part
from rollwatch.store.points import Points
from rollwatch.store.recording import LIVE_WEIGHT

log = logging.getLogger(__name__)
# One late pod leaves no gap in a sum. So every so many steps, all that may be late is read again.
SWEEP_STEPS = 5


def _fault(answers: Sequence[Answer]) -> RollwatchError | None:
    return next((one for one in answers if isinstance(one, RollwatchError)), None)


def _frames(answers: Sequence[Answer]) -> list[ServiceFrame]:
    return [one for one in answers if isinstance(one, ServiceFrame)]


def _reported_until(frame: ServiceFrame) -> int:
    return frame.first_slot + int(np.flatnonzero(frame.reported).max(initial=-1)) + 1


def _has_fallen_silent(answer: Answer) -> bool:
    if not isinstance(answer, ServiceFrame):
        return False
    return answer.end_slot - _reported_until(answer) >= EMPTY_STEPS_TO_WAIT


def _lag(whole: Answer) -> BehindError | None:
    if not (isinstance(whole, ServiceFrame) and whole.reported.any() and _has_fallen_silent(whole)):
        return None
    since = iso(_reported_until(whole) * whole.step_seconds)
    return BehindError(f"it has no values of {whole.service} since {since}")


class _Poll(NamedTuple):
    """The first half of the asks is for the new pods, and the second for the stable ones."""

    record: Record
    asks: list[Ask]
    answers: list[Answer]

    def _halves(self) -> tuple[list[Answer], list[Answer]]:
        return self.answers[: len(self.asks) // 2], self.answers[len(self.asks) // 2 :]

    def silent(self) -> list[Ask]:
        """The asks for services whose new and stable pods have both fallen silent."""
        return [
            ask
            for ask, *both in zip(self.asks, *self._halves(), strict=False)
            if all(map(_has_fallen_silent, both))
        ]

    def event(self, lag: BehindError | None, now: float) -> Event:
        live, control = self._halves()
        if fault := _fault(live):
            return PollFailed(fault, now)
        # Without the stable pods, a fault that both share looks like the release's. So one failure
        # is waited out. After that, harm is judged, and nothing passes.
        if (fault := _fault(control)) and self.record.outage is None:
            return PollFailed(fault, now)
        return Polled(Points.of_frames(_frames(live), _frames(control)), None, fault or lag)


class Reader:
    """Threads share it."""

    def __init__(self, engine: Engine, watcher: Watcher, source: MetricsSource[Any]) -> None:
        self._engine, self._watcher, self._source = engine, watcher, source
        self._pasts = Pasts(engine.database, source)
        # Threads that compute at once only slow each other, and the requests.
        self._judging = threading.Semaphore(2)

    def has_begun(self, record: Record, now: float) -> bool:
        step = record.step_seconds
        return self._source.settled_slot(now, step) >= first_slot(record.begins, step)

    def _tracked(self, record: Record) -> Judged | None:
        held = self._engine.sessions.cache.get(record.id)
        return held.tracked if held and held.record.opened_at == record.opened_at else None

    def _lacks_a_history(self, record: Record) -> bool:
        """Whether a metric reports that had none: the source may have been partly down."""
        if (tracked := self._tracked(record)) is None:
            return False
        session = tracked.session
        is_new = np.isnan(session.usual[:, 0]) & np.isfinite(session.live).any(axis=1)
        return bool((is_new & (session.roles.slicing.part < 0)).any())

    def _history_may_be_late(self, record: Record, now: float) -> bool:
        if (tracked := self._tracked(record)) is None or now - record.begins > 2 * LATE_SECONDS:
            return False
        session = tracked.session
        steady = np.isfinite(session.usual[:, 0]) & (session.roles.slicing.part < 0)
        return bool(np.isnan(session.recent[steady]).any())

    def wants_history(self, record: Record, now: float) -> bool:
        if not record.has_history or record.history_read_at is None:
            return not record.has_history
        pause = max(2 * record.step_seconds, (now - record.opened_at) / 2)
        if now - record.history_read_at < pause or record.verdict == "rollback":
            return False
        return self._lacks_a_history(record) or self._history_may_be_late(record, now)

    def _history(self, record: Record) -> list[Part]:
        if not record.has_history:
            return self._pasts.of(record)
        if self._lacks_a_history(record):
            return self._pasts.of(record, afresh=True)
        return self._pasts.of(record, holes_since=record.begins - LATE_SECONDS)

    def _first_to_read(self, record: Record, end: int) -> int:
        """The first slot of which the source may have something new to say."""
        step = record.step_seconds
        begins, judged = first_slot(record.begins, step), min(record.end // step, end)
        if (tracked := self._tracked(record)) is None:
            return begins
        oldest = judged - LATE_SECONDS // step
        first = min(judged, first_gap(tracked, oldest * step) // step)
        if record.outage or judged // SWEEP_STEPS != end // SWEEP_STEPS:
            first = min(first, oldest)
        # The steps just before a gap were read from only some of their samples.
        return max(begins, first - self._source.provisional_steps(step))

    def _asks(self, record: Record, now: float) -> list[Ask]:
        step, most = record.step_seconds, self._engine.settings.service.limits.steps
        end = min(self._source.settled_slot(now, step), first_slot(record.begins, step) + most)
        first = self._first_to_read(record, end)
        scope = {**record.scope, "start": str(record.start)}
        return [
            Ask(part, service, first, end, step, scope)
            for part in ("live", "control")
            for service in (record.services if first < end else ())
        ]

    def _lags(self, polls: Sequence[_Poll]) -> list[BehindError | None]:
        """For each poll, whether the source is behind.

        New pods may fall silent by their own fault. If the stable ones do too, and with them
        the whole service, the release is not to blame.
        """
        doubts = {
            place: ask._replace(
                part="whole_service", first=ask.end - LATE_SECONDS // ask.step_seconds
            )
            for place, poll in enumerate(polls)
            for ask in poll.silent()[:1]
        }
        wholes = self._source.read(list(doubts.values())) if doubts else []
        lags = dict(zip(doubts, map(_lag, wholes), strict=True))
        return [lags.get(place) for place in range(len(polls))]

    def _read_one(self, record: Record, now: float, with_history: bool) -> Event:
        try:
            history = self._history(record) if with_history else None
        except RollwatchError as error:
            if not record.has_history:
                return PollFailed(error, now)
            history = None
        asks = self._asks(record, now)
        if record.outage:
            # Apart, so that a failure of the one does not take the other with it.
            halves = asks[: len(asks) // 2], asks[len(asks) // 2 :]
            answers = [answer for some in halves for answer in self._source.read(some)]
        else:
            answers = self._source.read(asks)
        poll = _Poll(record, asks, answers)
        event = poll.event(self._lags([poll])[0], now)
        return replace(event, history=history) if isinstance(event, Polled) else event

    def read(self, records: Sequence[Record], with_history: bool) -> dict[str, Event]:
        now = time.time()
        if len(records) == 1:
            return {records[0].id: self._read_one(records[0], now, with_history)}
        asks = [self._asks(record, now) for record in records]
        answers = iter(self._source.read([ask for own in asks for ask in own]))
        polls = [
            _Poll(record, own, [next(answers) for _ in own])
            for record, own in zip(records, asks, strict=True)
        ]
        return {
            poll.record.id: poll.event(lag, now)
            for poll, lag in zip(polls, self._lags(polls), strict=True)
        }

    def commit(self, happened: dict[str, Event]) -> list[Record]:
        engine = self._engine
        with self._judging:
            results = engine.apply_all(happened)
        for id, result in results.items():
            event = happened[id]
            failed = isinstance(event, PollFailed)
            engine.telemetry.polls.labels("failed" if failed else "read").inc()
            if isinstance(result, Record | NotFoundError):
                continue
            # What is unavailable here is rollwatch's own, such as a model, and not the source.
            is_own = isinstance(result, UnavailableError)
            if isinstance(result, RollwatchError) and not (failed or is_own):
                engine.apply(id, PollFailed(result, time.time()))
            else:
                engine.telemetry.failures.labels("poll").inc()
                log.error("A poll failed", exc_info=result, extra={"deployment": id})
        faults = {str(one.fault) for one in happened.values() if isinstance(one, PollFailed)}
        for fault in sorted(faults):
            log.warning("The metrics source cannot be read: %s", fault)
        return [engine.meet_deadline(one) for one in results.values() if isinstance(one, Record)]

    def read_watch(self, service: str) -> bool:
        """False if it is worth trying again soon."""
        try:
            self._read_watch(service)
        except NotFoundError:
            pass
        except RollwatchError as error:
            self._engine.telemetry.polls.labels("failed").inc()
            log.warning("The metrics source cannot be read: %s", error, extra={"watch": service})
            self._watcher.take_outage(service, str(error))
            return not isinstance(error, UnavailableError)
        self._engine.telemetry.polls.labels("read").inc()
        return True

    def _read_watch(self, service: str) -> None:
        watch = self._watcher.find(service)
        step, past = watch.step_seconds, None
        # A release's scope says in which cluster and workload its service is.
        scope = self._engine.find(watch.deployment_id).scope if watch.deployment_id else {}
        settled = self._source.settled_slot(time.time(), step)
        if watch.scored_until is None:
            first = settled - 1
            past = self._source.history(service, first, step, scope)
        else:
            first = watch.scored_until // step
        limits = self._engine.settings.service.limits
        end = min(settled, first + limits.steps)
        if first < end:
            (frame,) = self._source.read([Ask("whole_service", service, first, end, step, scope)])
            if isinstance(frame, RollwatchError):
                raise frame
            frames = _frames([frame])
            if past is None:
                # A scored step is final, so empty ones are left until they fill or cannot.
                until = max(settled - LATE_SECONDS // step, *map(_reported_until, frames))
                frames = [clipped(one, first, until) for one in frames]
            # After a long outage, the next poll goes on from where this one stops.
            most = limits.points // (LIVE_WEIGHT * max(len(frame.metrics) if frame else 0, 1))
            frames = [clipped(one, first, first + most) for one in frames]
            self._watcher.observe(service, Points.of_frames(frames), past)
            if watch.outage:
                self._watcher.take_outage(service, "")
