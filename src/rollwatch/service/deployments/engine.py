"""Deployments from opening to closing. Whatever it returns is already in the database."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple, TypeVar

from rollwatch.core import expected
from rollwatch.errors import InputError, RollwatchError
from rollwatch.service.callers import ANYONE, Caller
from rollwatch.service.deployments import chronicle, events, life, lines
from rollwatch.service.deployments.account import story_of
from rollwatch.service.deployments.admission import admit
from rollwatch.service.deployments.clock import Clock
from rollwatch.service.deployments.commits import Commits, Turn
from rollwatch.service.deployments.events import Asked, Event
from rollwatch.service.deployments.opening import Opening, check_repeats
from rollwatch.service.deployments.replica import Replica, unknown
from rollwatch.service.deployments.sessions import NO_POINTS
from rollwatch.service.deployments.situation import Story
from rollwatch.service.deployments.verdicts import Brief, Standing, Verdict
from rollwatch.service.locks import attempts
from rollwatch.settings import Settings
from rollwatch.store import deployments, feedback, memory
from rollwatch.store.database import Database, DatabaseDownError
from rollwatch.store.deployments import Record
from rollwatch.store.points import Points

log = logging.getLogger(__name__)
Said = TypeVar("Said", Brief, Verdict)


def _in_lake(id: str, settings: Settings) -> bool:
    from rollwatch.lake import revisions

    return id in revisions.deployments(settings)


class Sent(NamedTuple):
    """Points for a deployment, still to be parsed."""

    id: str
    read: Callable[[], Points]
    by: Caller = ANYONE


def _or_raise(result: Turn | Exception) -> Turn:
    if isinstance(result, Exception):
        raise result
    return result


class Engine(Replica):
    """Safe to call from any thread, and beside other replicas on the same database."""

    def __init__(self, settings: Settings, database: Database) -> None:
        super().__init__(settings, database)
        self._commits = Commits(self)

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
        self.remember(services=record.services)
        with self.locks.at(record.id):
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

    def apply_all(self, happened: Mapping[str, Event]) -> dict[str, Record | Exception]:
        """Commits events together, each to the stored record of its deployment."""
        with self.locks.at_all(happened):
            results = self._commits.apply(happened)
        return {id: one.record if isinstance(one, Turn) else one for id, one in results.items()}

    def apply(self, id: str, event: Event) -> Record:
        with self.locks.at(id):
            return _or_raise(self._commits.apply({id: event})[id]).record

    def _observe(
        self, steps: Sequence[Sent], answer: Callable[[Turn, Asked], Said]
    ) -> list[Said | Exception]:
        results: dict[int, Said | Exception] = {}
        left: dict[int, events.Pushed] = {}
        for place, (_, read, by) in enumerate(steps):
            try:
                left[place] = events.Pushed(read(), by)
            except InputError as error:
                results[place] = error
        with self.locks.at_all(steps[place].id for place in left):
            while left:
                # A deployment that is named again waits for the next commit.
                firsts = {steps[place].id: place for place in reversed(left)}
                happened = {id: left.pop(place) for id, place in firsts.items()}
                for id, result in self._commits.apply(happened).items():
                    try:
                        said = answer(_or_raise(result), Asked("api", happened[id].by))
                    except DatabaseDownError:
                        raise
                    except Exception as error:
                        results[firsts[id]] = error
                    else:
                        results[firsts[id]] = said
        return [results[place] for place in range(len(steps))]

    def observe_many(self, steps: Sequence[Sent]) -> list[Brief | Exception]:
        """Stores many rollouts' points in one commit. One rollout's fault is its own result.

        That includes a `TooHeavyError`, where the thread has too little room for its work.
        """
        return self._observe(steps, self._answer_briefly)

    def observe_cached(self, steps: Sequence[Sent]) -> list[Verdict | Exception | None]:
        """The same with whole answers. None marks a step that would have had to wait its turn."""
        with ExitStack() as locks:
            free = []
            for place, step in enumerate(steps):
                if (lock := self.locks.at(step.id)).try_now():
                    locks.push(lock)
                    free.append(place)
            said = self._observe([steps[place] for place in free], self._answer)
        return list(map(dict(zip(free, said, strict=True)).get, range(len(steps))))

    def _push(self, id: str, event: events.Pushed) -> Verdict:
        with self.locks.at(id):
            return self._answer(
                _or_raise(self._commits.apply({id: event})[id]), Asked("api", event.by)
            )

    def observe(self, id: str, points: Points, by: Caller = ANYONE) -> Verdict:
        """Stores points, and returns the verdict with them included."""
        return self._push(id, events.Pushed(points, by))

    def observe_lines(self, id: str, sent: lines.Lines, by: Caller = ANYONE) -> Verdict:
        """Counts log lines, and returns the verdict with them included."""
        return self._push(id, events.Pushed(NO_POINTS, by, sent))

    def verdict(self, id: str, by: Caller = ANYONE, asked: Asked | None = None) -> Verdict:
        """With `asked`, it is a controller's answer, and goes on record as that."""
        by.check_reads(record := self.find(id))
        if self.models.was_reverted(record) or (record.lagging and record.state == "open"):
            record = self.apply(id, events.Reconsidered())
        return self._answer(Turn(record, None), asked)

    def _on_record(
        self, turn: Turn, asked: Asked | None, checked: bool
    ) -> tuple[Record, Standing, Clock]:
        """No answer goes out before it is on record, and time may change it meanwhile."""
        (record, mode), now = turn, time.time()
        # Often enough to keep it from expiring, and seldom enough to keep reads from writing.
        lately = now - self.settings.service.expire_seconds / 20
        if record.state == "open" and record.touched_at < lately:
            deployments.touch(self.database, record.id, now)
        for _ in attempts():
            seen, record = record.revision, self.meet_deadline(record)
            record, clock = self.checked(record) if checked else record, self.clock()
            said = self.standing(record, mode if record.revision == seen else None, clock)
            if asked is None or chronicle.is_on_record(asked, record, said):
                break
            record, mode = self.apply(record.id, asked), None
        return record, said, clock

    def _answer(self, turn: Turn, asked: Asked | None) -> Verdict:
        record, said, clock = self._on_record(turn, asked, asked is None or asked.reads_checks)
        return self._present(record, said.mode, clock)

    def _answer_briefly(self, turn: Turn, asked: Asked) -> Brief:
        record, said, _ = self._on_record(turn, asked, checked=False)
        return self.brief(record, said)

    def meet_deadline(self, record: Record) -> Record:
        # Each poll ends here, so the names are at hand before anyone asks why it waits.
        self.misspellings.notice(record)
        if life.transition(record, event := events.TimePassed(), None, self.clock()):
            return self.apply(record.id, event)
        return record

    def finish(self, id: str, outcome: str | None = None, by: Caller = ANYONE) -> Verdict:
        """Closes a deployment. An outcome may still be added later, but not changed."""
        return self.present(self.apply(id, events.Finished(outcome, by)))

    def remember(self, id: str | None = None, services: Sequence[str] = ()) -> None:
        """Brings open rollbacks' traces up to date, since their steps leave the memory alone.

        It takes one deployment, or else those with a label, which may forgive what they did.
        """
        found = memory.outrun(self.database, id)
        ids = [id for id, service in found if not services or service in services]
        for id, result in self.apply_all(dict.fromkeys(ids, events.Reconsidered())).items():
            if isinstance(result, RollwatchError):
                log.warning("Deployment %r keeps its earlier trace: %s", id, result)
            elif isinstance(result, Exception):
                raise result

    def story(self, record: Record) -> Story:
        if (record.state, record.verdict) == ("open", "rollback"):
            self.remember(record.id)
        record = self.checked(record)
        return story_of(self.database, self.settings, record, self.present(record))

    def label(self, id: str, labeler: str, score: int, by: str) -> None:
        """Stores a person's score for a deployment that the service or the lake knows."""
        if deployments.find(self.database, id) is None and not _in_lake(id, self.settings):
            raise unknown(id)
        feedback.put_label(self.database, id, labeler, score, by)
        self.remember(id)
