"""The only way in which a deployment changes: events are judged, written, and else tried again."""

from collections.abc import Mapping
from typing import NamedTuple

from rollwatch.errors import RollwatchError
from rollwatch.service.deployments import events
from rollwatch.service.deployments.events import Event
from rollwatch.service.deployments.replica import Replica, unknown
from rollwatch.service.deployments.revising import revise
from rollwatch.service.deployments.writer import Revision, Writer
from rollwatch.service.locks import attempts
from rollwatch.service.workload import TooHeavyError
from rollwatch.store import deployments, modes
from rollwatch.store.database import DatabaseDownError
from rollwatch.store.deployments import Record
from rollwatch.store.modes import Mode


class Turn(NamedTuple):
    record: Record
    mode: Mode | None
    """Its mode at that revision, if that has been read."""


class Commits:
    """The caller holds each deployment's lock."""

    def __init__(self, replica: Replica) -> None:
        self._replica = replica
        self._writer = Writer(
            replica.database, replica.sessions, replica.telemetry, replica.settings
        )

    def _commit(
        self, turns: Mapping[str, Turn], happened: Mapping[str, Event]
    ) -> dict[str, Turn | Exception]:
        """One event's fault is its own result. A record that was out of date has none."""
        results: dict[str, Turn | Exception] = {}
        revisions: list[Revision] = []
        for id, turn in turns.items():
            try:
                revision = revise(self._replica, turn.record, happened[id], turn.mode)
            except DatabaseDownError:
                raise
            except (RollwatchError, TooHeavyError) as error:
                # Its frames would form a cycle with `results`, which keeps every session alive.
                results[id] = error.with_traceback(None)
                continue
            except Exception as error:
                results[id] = error
                continue
            if revision.changes or revision.traces is not None:
                revisions.append(revision)
            else:
                results[id] = turn
        for record in self._writer.write_all(revisions):
            results[record.id] = Turn(record, turns[record.id].mode)
        return results

    def _as_stored(self, record: Record, event: Event) -> Turn:
        """With its mode, the next step reads nothing. That pays while no other replica writes."""
        held = self._replica.sessions.cache.get(record.id)
        alone = held is None or held.record.revision == record.revision
        wanted = alone and isinstance(event, events.Step)
        return Turn(record, modes.mode_of(self._replica.database, record) if wanted else None)

    def apply(self, happened: Mapping[str, Event]) -> dict[str, Turn | Exception]:
        """Commits events together. A step is first tried on the cached record."""
        turns: dict[str, Turn] = {}
        for id, event in happened.items():
            held = self._replica.sessions.cache.get(id) if isinstance(event, events.Step) else None
            if held and held.mode:
                turns[id] = Turn(held.record, held.mode)
        cached, results = set(turns), dict[str, Turn | Exception]()
        left = [id for id in happened if id not in cached]
        for _ in attempts():
            found = deployments.find_all(self._replica.database, left) if left else {}
            results |= {id: unknown(id) for id in left if id not in found}
            turns |= {id: self._as_stored(one, happened[id]) for id, one in found.items()}
            for id, result in self._commit(turns, happened).items():
                # Only a write shows that the cache was right.
                if id not in cached or (isinstance(result, Turn) and result is not turns[id]):
                    results[id] = result
            if not (left := [id for id in happened if id not in results]):
                break
            turns, cached = {}, set()
        return results
