"""Deployments from opening to closing. Whatever it returns is already in the database."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

from rollwatch.core import expected
from rollwatch.errors import InputError, UnavailableError
from rollwatch.service.callers import ANYONE, Caller
from rollwatch.service.deployments import chronicle, events, life, lines
from rollwatch.service.deployments.account import story_of
from rollwatch.service.deployments.admission import admit
from rollwatch.service.deployments.events import Asked, Event
from rollwatch.service.deployments.opening import Opening, check_repeats
from rollwatch.service.deployments.replica import Replica, unknown
from rollwatch.service.deployments.revising import revise
from rollwatch.service.deployments.sessions import NO_POINTS
from rollwatch.service.deployments.situation import Story
from rollwatch.service.deployments.verdicts import Verdict
from rollwatch.service.deployments.writer import Revision, Writer
from rollwatch.service.locks import Locks, attempts
from rollwatch.settings import Settings
from rollwatch.store import (
    deployments,
    feedback,
    modes,
)
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record
from rollwatch.store.modes import Mode
from rollwatch.store.points import Points


def _in_lake(id: str, settings: Settings) -> bool:
    from rollwatch.lake import revisions

    return id in revisions.deployments(settings)


class Sent(NamedTuple):
    """Points for a deployment, still to be parsed."""

    id: str
    read: Callable[[], Points]
    by: Caller = ANYONE


class Turn(NamedTuple):
    record: Record
    event: Event
    mode: Mode | None


class Engine(Replica):
    """Safe to call from any thread, and beside other replicas on the same database."""

    def __init__(self, settings: Settings, database: Database) -> None:
        super().__init__(settings, database)
        self._locks = Locks()
        self._writer = Writer(database, self.sessions, self.telemetry, settings)

    def open(self, opening: Opening, exist_ok: bool = False, asked: Asked | None = None) -> Verdict:
        """Opens a deployment. With `exist_ok`, one that has the id is taken to be the same."""
        change = str(opening.metadata.get(expected.KEY, ""))
        if excess := expected.past_cap(change, self.settings.service.max_expected_percent):
            raise InputError(f"{expected.KEY}: {excess}")
        poller, now = self.poller if opening.history is None else None, time.time()
        if poller is None:
            # Pushed points are laid on the grid as if the history were empty.
            pushed = replace(opening, history=opening.history or ()).record(now)
            record = replace(pushed, has_history=opening.history is not None)
        else:
            record = replace(
                opening.record(now),
                source=str(self.settings.source_name),
                definitions=poller.source.definitions,
                poll_due_at=now,
                waiting_since=max(now, opening.start),
            )
        with self._locks.at(record.id):
            is_new = deployments.find(self.database, record.id) is None
            answered = None if poller else asked
            opened = admit(self, record, opening.history, answered) if is_new else None
        if opened is None:
            opening.by.check_writes(stored := self.find(record.id))
            if not exist_ok:
                check_repeats(record, stored)
        elif poller is None:
            return self.present(opened.record, opened.mode)
        else:
            poller.poll_first(opened.record)
        return self.verdict(record.id, asked=asked)

    def _commit(self, turns: Sequence[Turn]) -> list[Record | Exception | None]:
        """The only way in which a deployment changes. The caller holds each one's lock.

        One event's fault is its own result. None means that the record was out of date.
        """
        results: list[Record | Exception | None] = []
        revisions: dict[int, Revision] = {}
        for place, turn in enumerate(turns):
            try:
                if (revision := revise(self, *turn)).changes:
                    revisions[place] = revision
                results.append(turn.record)
            except UnavailableError:
                raise
            except Exception as error:
                results.append(error)
        written = self._writer.write_all(list(revisions.values())) if revisions else []
        for place, record in zip(revisions, written, strict=True):
            results[place] = record
        return results

    def _mode_to_keep(self, record: Record, event: Event) -> Mode | None:
        """With it, the next step reads nothing. That only pays while no other replica writes."""
        held = self.sessions.cache.get(record.id)
        alone = held is None or held.record.revision == record.revision
        pushed = isinstance(event, events.Pushed)
        return modes.mode_of(self.database, record) if alone and pushed else None

    def apply_all(self, happened: Mapping[str, Event]) -> dict[str, Record | Exception]:
        """Commits events together, each to the stored record of its deployment."""
        results: dict[str, Record | Exception] = {}
        with ExitStack() as locks:
            for id in sorted(happened):
                locks.enter_context(self._locks.at(id))
            for _ in attempts():
                left = [id for id in happened if id not in results]
                found = deployments.find_all(self.database, left)
                results |= {id: unknown(id) for id in left if id not in found}
                turns = [
                    Turn(one, happened[id], self._mode_to_keep(one, happened[id]))
                    for id, one in found.items()
                ]
                done = zip(found, self._commit(turns), strict=True)
                results |= {id: result for id, result in done if result is not None}
                if len(results) == len(happened):
                    break
        return results

    def apply(self, id: str, event: Event) -> Record:
        if isinstance(result := self.apply_all({id: event})[id], Exception):
            raise result
        return result

    def observe(self, id: str, points: Points, by: Caller = ANYONE) -> Verdict:
        """Stores points, and returns the verdict with them included."""
        return self._answer(self.apply(id, events.Pushed(points, by)), Asked("api", by))

    def observe_lines(self, id: str, sent: lines.Lines, by: Caller = ANYONE) -> Verdict:
        """Counts log lines, and returns the verdict with them included."""
        return self._answer(self.apply(id, events.Pushed(NO_POINTS, by, sent)), Asked("api", by))

    def observe_cached(self, steps: Sequence[Sent]) -> list[Verdict | Exception | None]:
        """`observe` for the usual steps, in one commit. None marks those that it left alone.

        It reads nothing: that a write succeeds shows that the cache was right.
        """
        answers: list[Verdict | Exception | None] = [None] * len(steps)
        turns: dict[int, Turn] = {}
        with ExitStack() as locks:
            for place, (id, read, by) in enumerate(steps):
                lock, repeated = self._locks.at(id), any(id == one.id for one in steps[:place])
                if repeated or not lock.try_now():
                    continue
                locks.push(lock)
                if (held := self.sessions.cache.get(id)) and held.mode:
                    try:
                        turns[place] = Turn(held.record, events.Pushed(read(), by), held.mode)
                    except InputError as error:
                        answers[place] = error
            for place, result in zip(turns, self._commit(list(turns.values())), strict=True):
                if not isinstance(result, Record):
                    answers[place] = result
                # With no write, nothing has shown that the cache was right.
                elif result is not turns[place].record:
                    asked = Asked("api", steps[place].by)
                    answers[place] = self._answer(result, asked, turns[place].mode)
        return answers

    def verdict(self, id: str, by: Caller = ANYONE, asked: Asked | None = None) -> Verdict:
        """With `asked`, it is a controller's answer, and goes on record as that."""
        by.check_reads(record := self.find(id))
        if self.models.was_reverted(record) or (record.lagging and record.state == "open"):
            record = self.apply(id, events.Reconsidered())
        return self._answer(record, asked)

    def _answer(self, record: Record, asked: Asked | None, mode: Mode | None = None) -> Verdict:
        now = time.time()
        # Often enough to keep it from expiring, and seldom enough to keep reads from writing.
        lately = now - self.settings.service.expire_seconds / 20
        if record.state == "open" and record.touched_at < lately:
            deployments.touch(self.database, record.id, now)
        for _ in attempts():
            said = self.present(record := self.meet_deadline(record), mode)
            if asked is None or chronicle.is_on_record(asked, record, said):
                break
            # No answer goes out before it is on record, and time may change it meanwhile.
            record, mode = self.apply(record.id, asked), None
        return said

    def meet_deadline(self, record: Record) -> Record:
        # Each poll ends here, so the names are at hand before anyone asks why it waits.
        self.misspellings.notice(record)
        if life.transition(record, event := events.TimePassed(), None, self.clock()):
            return self.apply(record.id, event)
        return record

    def finish(self, id: str, outcome: str | None = None, by: Caller = ANYONE) -> Verdict:
        """Closes a deployment. An outcome may still be added later, but not changed."""
        return self.present(self.apply(id, events.Finished(outcome, by)))

    def story(self, record: Record) -> Story:
        return story_of(self.database, self.settings, record, self.present(record))

    def label(self, id: str, labeler: str, score: int, by: str) -> None:
        """Stores a person's score for a deployment that the service or the lake knows."""
        if deployments.find(self.database, id) is None and not _in_lake(id, self.settings):
            raise unknown(id)
        feedback.put_label(self.database, id, labeler, score, by)
