"""A service's history for its deployments: what the database has, topped up from the source."""

import hashlib
import json
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rollwatch.core.grid import clipped
from rollwatch.core.records import Flags, Integers, ServiceFrame
from rollwatch.core.slices import slice_of
from rollwatch.core.time import DAY, first_slot
from rollwatch.errors import RollwatchError
from rollwatch.service.locks import Locks
from rollwatch.sources.base import LATE_SECONDS, Ask, MetricsSource, Scope
from rollwatch.store import histories
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record
from rollwatch.store.histories import Part

OF_ONE_ROLLOUT = ("revision", "stable_revision", "controller")
NEAR_STEPS = 240


def _spans(slots: Integers, nearest: int) -> list[range]:
    """Ranges that cover the slots. Near ones share a range, so that many holes cost few queries."""
    pieces = np.split(slots, np.flatnonzero(np.diff(slots) > nearest) + 1)
    return [range(int(piece[0]), int(piece[-1]) + 1) for piece in pieces if len(piece)]


def _is_within(frame: ServiceFrame, parts: Sequence[Part]) -> bool:
    start, end = frame.first_slot * frame.step_seconds, frame.end_slot * frame.step_seconds
    return any(part.start <= start and end <= part.end for part in parts)


def _days(frame: ServiceFrame) -> Iterator[ServiceFrame]:
    """By day, so that what no deployment needs any more can go."""
    slots = max(DAY // frame.step_seconds, 1)
    for day in range(frame.first_slot // slots, -(-frame.end_slot // slots)):
        yield clipped(frame, day * slots, (day + 1) * slots)


class Pasts:
    """Threads share it. Of two that want one service's history, the second finds it stored."""

    def __init__(self, database: Database, source: MetricsSource[Any]) -> None:
        self._database, self._source, self._locks = database, source, Locks()

    def _subject(self, service: str, step: int, scope: Scope) -> str:
        about = [service, step, scope, self._source.identity]
        return hashlib.sha256(json.dumps(about, sort_keys=True).encode()).hexdigest()

    def _unread(
        self, parts: Sequence[Part], slots: range, step: int, holes_since: int
    ) -> list[range]:
        """What was never read, what was provisional when it was, and holes that may still fill.

        A hole is there for good once two readings `LATE_SECONDS` apart have both found it.
        """
        margin = self._source.provisional_steps(step)
        first_read, last_read = np.full(len(slots), np.inf), np.full(len(slots), -np.inf)
        final = np.zeros(len(slots), bool)
        known = defaultdict[str, Flags](lambda: np.zeros(len(slots), bool))
        for part in parts:
            first, end = max(part.start // step, slots.start), min(part.end // step, slots.stop)
            own = slice(first - slots.start, end - slots.start)
            first_read[own] = np.minimum(first_read[own], part.read_at)
            last_read[own] = np.maximum(last_read[own], part.read_at)
            settled = self._source.settled_slot(part.read_at, step)
            final[own] |= np.arange(first, end) < settled - margin
            for strip in histories.strips_in([part], part.subject):
                if slice_of(strip.metric):
                    continue
                values = strip.values[first - part.start // step : end - part.start // step]
                known[strip.metric][own] |= np.isfinite(values)
        holes = np.any([~one for one in known.values() if one.any()] or [~final], axis=0)
        holes &= np.isfinite(last_read) & (last_read - first_read < LATE_SECONDS)
        # The steps just before a hole were read from only some of their samples.
        unread = ~final | np.convolve(holes, np.ones(margin + 1))[margin:].astype(bool)
        unread &= np.isinf(last_read) | (np.array(slots) >= holes_since // step)
        return _spans(np.flatnonzero(unread) + slots.start, NEAR_STEPS)

    def _of_service(
        self, record: Record, service: str, afresh: bool, holes_since: int
    ) -> list[Part]:
        # Rollouts share the answer, so the source is told nothing that the subject leaves out.
        scope = {key: text for key, text in record.scope.items() if key not in OF_ONE_ROLLOUT}
        step, now = record.step_seconds, time.time()
        subject = self._subject(service, step, scope)
        end = first_slot(record.begins, step)
        slots = range(int(end - self._source.settings.history_days * DAY / step), end)
        with self._locks.at(subject):
            kept = histories.between(self._database, subject, slots.start * step, end * step)
            asks = [
                Ask("whole_service", service, span.start, span.stop, step, scope)
                for span in self._unread(() if afresh else kept, slots, step, holes_since)
            ]
            read = []
            for frame in self._source.read(asks):
                if isinstance(frame, RollwatchError):
                    raise frame
                days = _days(frame) if frame else ()
                # A day with no value is asked for again next time: the source may have it by then.
                read += [
                    Part.of(subject, day, now)
                    for day in days
                    if day.reported.any() or _is_within(day, kept)
                ]
            histories.put(self._database, read)
        return list({part.digest: part for part in (*read, *kept)}.values())

    def of(self, record: Record, afresh: bool = False, holes_since: int = 0) -> list[Part]:
        """`afresh` reads all of it again. Else holes before `holes_since` are left alone."""
        return [
            part
            for service in record.services
            for part in self._of_service(record, service, afresh, holes_since)
        ]
