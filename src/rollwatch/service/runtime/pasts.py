"""A service's history for its deployments: what the database has, topped up from the source."""

import hashlib
import json
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rollwatch.core.grid import clipped
from rollwatch.core.records import ServiceFrame
from rollwatch.core.time import DAY, first_slot
from rollwatch.errors import RollwatchError
from rollwatch.service.locks import Locks
from rollwatch.sources.base import Ask, MetricsSource
from rollwatch.store import histories
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record
from rollwatch.store.histories import Part

OF_ONE_ROLLOUT = ("revision", "stable_revision", "controller")


def _gaps(parts: Sequence[Part], start: int, end: int) -> Iterator[tuple[int, int]]:
    for part in sorted(parts, key=lambda one: one.start):
        if start < part.start:
            yield start, part.start
        start = max(start, part.end)
    if start < end:
        yield start, end


def _days(frame: ServiceFrame) -> Iterator[ServiceFrame]:
    """By day, so that what no deployment needs any more can go."""
    slots = max(DAY // frame.step_seconds, 1)
    for day in range(frame.first_slot // slots, -(-frame.end_slot // slots)):
        yield clipped(frame, day * slots, (day + 1) * slots)


class Pasts:
    """Threads share it. Of two that want one service's history, the second finds it stored."""

    def __init__(self, database: Database, source: MetricsSource[Any]) -> None:
        self._database, self._source, self._locks = database, source, Locks()

    def _subject(self, record: Record, service: str) -> str:
        scope = {key: text for key, text in record.scope.items() if key not in OF_ONE_ROLLOUT}
        settings = self._source.settings.model_dump(mode="json")
        about = [service, record.step_seconds, scope, self._source.definitions, settings]
        return hashlib.sha256(json.dumps(about, sort_keys=True).encode()).hexdigest()

    def _of_service(self, record: Record, service: str, afresh: bool) -> list[Part]:
        step, subject, now = record.step_seconds, self._subject(record, service), time.time()
        end = step * first_slot(record.begins, step)
        start = step * int((end - self._source.settings.history_days * DAY) // step)
        with self._locks.at(subject):
            kept = histories.between(self._database, subject, start, end)
            gaps = _gaps(() if afresh else kept, start, end)
            asks = [
                Ask("whole_service", service, a // step, b // step, step, record.scope)
                for a, b in gaps
            ]
            read = []
            for frame in self._source.read(asks):
                if isinstance(frame, RollwatchError):
                    raise frame
                # A day with no value is asked for again next time: the source may have it by then.
                days = (
                    (day for day in _days(frame) if np.isfinite(day.values).any()) if frame else ()
                )
                read += [Part.of(subject, day, now) for day in days]
            histories.put(self._database, read)
        return list({part.digest: part for part in (*read, *kept)}.values())

    def of(self, record: Record, afresh: bool = False) -> list[Part]:
        return [part for name in record.services for part in self._of_service(record, name, afresh)]
