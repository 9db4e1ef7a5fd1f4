"""One poll: asks the source about several deployments together, and commits what it said."""

import logging
import threading
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from rollwatch.core.records import ServiceFrame
from rollwatch.core.time import first_slot
from rollwatch.errors import NotFoundError, RollwatchError, UnavailableError
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.deployments.events import Event, Polled, PollFailed
from rollwatch.service.runtime.pasts import Pasts
from rollwatch.service.watches.watcher import Watcher
from rollwatch.sources.base import Answer, Ask, MetricsSource
from rollwatch.store.deployments import Record
from rollwatch.store.points import Points

log = logging.getLogger(__name__)
# Samples that reach the source after the settling delay are still picked up for this long.
REREAD_STEPS = 2


def _fault(answers: Sequence[Answer]) -> RollwatchError | None:
    return next((one for one in answers if isinstance(one, RollwatchError)), None)


def _frames(answers: Sequence[Answer]) -> list[ServiceFrame]:
    return [one for one in answers if isinstance(one, ServiceFrame)]


class Reader:
    """Threads share it."""

    def __init__(self, engine: Engine, watcher: Watcher, source: MetricsSource[Any]) -> None:
        self._engine, self._watcher, self._source = engine, watcher, source
        self._pasts = Pasts(engine.database, source)
        # Threads that compute at once only slow each other, and the requests.
        self._judging = threading.Semaphore(2)
        self._control_lost_at: dict[str, int] = {}
        """The step from which a deployment's stable pods are still to be read."""

    def keep_only(self, ids: set[str]) -> None:
        for id in set(self._control_lost_at) - ids:
            self._control_lost_at.pop(id, None)

    def has_begun(self, record: Record, now: float) -> bool:
        step = record.step_seconds
        return self._source.settled_slot(now, step) >= first_slot(record.begins, step)

    def wants_history(self, record: Record, now: float) -> bool:
        """Also if a metric reports that had none: the source may have been partly down."""
        if not record.has_history or record.history_read_at is None:
            return not record.has_history
        pause = max(2 * record.step_seconds, (now - record.opened_at) / 2)
        if now - record.history_read_at < pause or record.verdict == "rollback":
            return False
        held = self._engine.sessions.cache.get(record.id)
        if held is None:
            return False
        session = held.tracked.session
        return bool((np.isnan(session.usual[:, 0]) & np.isfinite(session.live).any(axis=1)).any())

    def _asks(self, record: Record, now: float) -> list[Ask]:
        step = record.step_seconds
        begins, most = first_slot(record.begins, step), self._engine.settings.service.limits.steps
        end = min(self._source.settled_slot(now, step), begins + most)
        judged = min(record.end // step, self._control_lost_at.get(record.id, end), end)
        first = max(begins, judged - REREAD_STEPS)
        return [
            Ask(part, service, first, end, step, record.scope)
            for part in ("live", "control")
            for service in (record.services if first < end else ())
        ]

    def _event(self, record: Record, asks: list[Ask], answers: list[Answer], now: float) -> Event:
        half = len(asks) // 2
        if fault := _fault(answers[:half]):
            return PollFailed(fault, now)
        # Without the stable pods, a fault that both share looks like the release's. So one failure
        # is waited out. After that, harm is judged, and nothing passes.
        if (fault := _fault(answers[half:])) is None:
            self._control_lost_at.pop(record.id, None)
        elif record.outage is None:
            return PollFailed(fault, now)
        else:
            self._control_lost_at.setdefault(record.id, asks[0].first + REREAD_STEPS)
        return Polled(
            Points.of_frames(_frames(answers[:half]), _frames(answers[half:])), None, fault
        )

    def _read_one(self, record: Record, now: float, with_history: bool) -> Event:
        try:
            history = self._pasts.of(record, record.has_history) if with_history else None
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
        event = self._event(record, asks, answers, now)
        return Polled(event.points, history, event.fault) if isinstance(event, Polled) else event

    def read(self, records: Sequence[Record], with_history: bool) -> dict[str, Event]:
        now = time.time()
        if len(records) == 1:
            return {records[0].id: self._read_one(records[0], now, with_history)}
        asks = [self._asks(record, now) for record in records]
        answers = iter(self._source.read([ask for own in asks for ask in own]))
        return {
            record.id: self._event(record, own, [next(answers) for _ in own], now)
            for record, own in zip(records, asks, strict=True)
        }

    def commit(self, happened: dict[str, Event]) -> list[Record]:
        engine = self._engine
        with self._judging:
            results = engine.apply_all(happened)
        for id, result in results.items():
            event = happened[id]
            failed = isinstance(event, PollFailed)
            engine.telemetry.polls.labels("failed" if failed else "read").inc()
            if isinstance(result, RollwatchError) and not (
                failed or isinstance(result, NotFoundError)
            ):
                engine.apply(id, PollFailed(result, time.time()))
            elif isinstance(result, Exception) and not isinstance(result, NotFoundError):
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
        settled = self._source.settled_slot(time.time(), step)
        if watch.scored_until is None:
            first = settled - 1
            past = self._source.history(service, first, step)
        else:
            first = watch.scored_until // step
        end = min(settled, first + self._engine.settings.service.limits.steps)
        if first < end:
            (frame,) = self._source.read([Ask("whole_service", service, first, end, step)])
            if isinstance(frame, RollwatchError):
                raise frame
            self._watcher.observe(service, Points.of_frames(_frames([frame])), past)
