"""Deployments from opening to closing. Whatever it returns is already in the database."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import sqlalchemy as sa

from rollwatch.core import expected
from rollwatch.core.memory import Trace
from rollwatch.core.slices import slice_of
from rollwatch.decision.blame.ruling import Ruling, rule_on
from rollwatch.decision.session import Session
from rollwatch.errors import FormatError, InputError, NotFoundError, TooManyError, UnavailableError
from rollwatch.labels.memory import recall
from rollwatch.registry.registry import Registry
from rollwatch.service.callers import ANYONE, Caller
from rollwatch.service.champions import Champions
from rollwatch.service.deployments import events, life, lines, rulings, verdicts
from rollwatch.service.deployments.after_release import after_release
from rollwatch.service.deployments.clock import Clock
from rollwatch.service.deployments.events import Event
from rollwatch.service.deployments.life import Judgement
from rollwatch.service.deployments.links import links_of
from rollwatch.service.deployments.opening import Opening, check_repeats
from rollwatch.service.deployments.samples import with_samples
from rollwatch.service.deployments.sessions import NO_POINTS, Held, Sessions
from rollwatch.service.deployments.surroundings import LiveSurroundings
from rollwatch.service.deployments.verdicts import SettingsState, Verdict
from rollwatch.service.deployments.writer import Revision, Writer
from rollwatch.service.fleet import Fleet
from rollwatch.service.locks import Locks, attempts
from rollwatch.service.misspellings import Misspellings
from rollwatch.service.pulse import Pulse
from rollwatch.service.telemetry import Telemetry
from rollwatch.settings import Settings
from rollwatch.sources.base import MetricsSource
from rollwatch.store import (
    answers,
    deployments,
    feedback,
    histories,
    logs,
    modes,
    overrides,
    release_watches,
    traces,
)
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record
from rollwatch.store.logs import Logbook
from rollwatch.store.modes import Mode
from rollwatch.store.points import Points, Strip, pack_strips

log = logging.getLogger(__name__)


def _in_lake(id: str, settings: Settings) -> bool:
    from rollwatch.lake import revisions

    return id in revisions.deployments(settings)


class FirstPoll(Protocol):
    """What opening a deployment needs of whoever polls the source."""

    source: MetricsSource[Any]

    def poll_first(self, record: Record) -> None: ...


class Sent(NamedTuple):
    """Points for a deployment, still to be parsed."""

    id: str
    read: Callable[[], Points]
    by: Caller = ANYONE


class Turn(NamedTuple):
    record: Record
    event: Event
    mode: Mode | None


def _unknown(id: str) -> NotFoundError:
    return NotFoundError(f"there is no deployment {id!r}")


def _signed(record: Record, event: Event, changes: dict[str, Any]) -> dict[str, Any]:
    """The changes, with the name of the token that made them."""
    if changes and isinstance(event, events.Finished):
        return changes | {"finished_by": event.by.token}
    if changes and isinstance(event, events.Pushed):
        known = record.fed_by or ()
        if event.by.token and event.by.token not in known:
            return changes | {"fed_by": [*known, event.by.token]}
    return changes


class Engine:
    """Safe to call from any thread, and beside other replicas on the same database."""

    def __init__(self, settings: Settings, database: Database) -> None:
        self.settings, self.database = settings, database
        self.registry = Registry(settings, database)
        self.models = Champions(self.registry, settings.decision)
        self.telemetry = Telemetry()
        self.sessions = Sessions(database, self.models, settings.service)
        self.up_since = time.time()
        """When this replica last began to answer. No deadline counts the time before."""
        self.pulse = Pulse(settings, database)
        self.poller: FirstPoll | None = None
        self._locks = Locks()
        self.fleet = Fleet(settings, database)
        self.misspellings = Misspellings(settings, database)
        self.settings_state = SettingsState()
        self._writer = Writer(database, self.sessions, self.telemetry, self.present, settings)

    def use(self, settings: Settings) -> None:
        """Settings that differ only in what applies without a restart."""
        self.models.use(settings.decision)
        self.settings = settings

    def clock(self) -> Clock:
        now = time.time()
        return Clock(now, max(self.up_since, self.pulse.steady_since(now)), self.settings.service)

    def find(self, id: str) -> Record:
        record = deployments.find(self.database, id)
        if record is None:
            raise _unknown(id)
        return record

    def present(self, record: Record, mode: Mode | None = None) -> Verdict:
        mode = mode or modes.mode_of(self.database, record)
        said = verdicts.present(record, mode, clock := self.clock())
        said.after_release = after_release(self.database, record, clock)
        source = self.poller.source if self.poller else None
        said.links = links_of(record, said, source, self.settings)
        # Whoever sends neither a history nor points expects the source to supply them.
        unfed = record.source == "push" and not (record.has_history or record.last_point_at)
        if unfed and said.verdict == "waiting":
            said.reason = f"No Prometheus is configured. {said.reason}"
        said.reason += self.misspellings.hint(record)
        return said

    def open(self, opening: Opening, exist_ok: bool = False) -> Verdict:
        """Opens a deployment. With `exist_ok`, one that has the id is taken to be the same."""
        asked = str(opening.metadata.get(expected.KEY, ""))
        if excess := expected.past_cap(asked, self.settings.service.max_expected_percent):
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
            opened = self._insert(record, opening.history) if is_new else None
        if opened is None:
            opening.by.check_writes(stored := self.find(record.id))
            if not exist_ok:
                check_repeats(record, stored)
        elif poller is None:
            return self.present(opened.record, opened.mode)
        else:
            poller.poll_first(opened.record)
        return self.verdict(record.id)

    def _check_room(self, connection: sa.Connection) -> None:
        limit = self.settings.service.limits.open_deployments
        if deployments.count_open(connection) >= limit:
            raise TooManyError(
                f"{limit} deployments are open, which is service.limits.open_deployments"
            )

    def _insert(self, record: Record, history: Sequence[Strip] | None) -> Held | None:
        self.fleet.check_id(record)
        history = history and deployments.under_old_names(record, history)
        with self.database.read() as connection:
            self._check_room(connection)
            record = replace(record, answered=answers.newest(connection))
        assignment = self.models.assign_new(record)
        record = replace(record, model_version=assignment.version, notice=assignment.notice)
        start = max(record.start, record.begins)
        memory = recall(self.database, self.settings, record.services, start)
        tracked, _ = self.sessions.judge(record, NO_POINTS, False, history or (), memory)
        ruling = self.rule_on(tracked.session, record)
        at_opening = self.clock()._replace(now=record.opened_at)
        changes = life.judged(
            record,
            Judgement(rulings.verdict_fields(record, tracked, ruling, at_opening.now)),
            at_opening,
        )
        tracked = replace(tracked, troubles=())
        record = record.changed(changes)
        blob = None if history is None else pack_strips(history)
        with self.database.write() as connection:
            self.database.lock(connection, deployments.OPENINGS_LOCK)
            self._check_room(connection)
            override = overrides.in_force(connection, record, record.opened_at)
            record = record.changed({"override": override})
            if not deployments.insert(self.database, connection, record, blob):
                return None
            traces.use(self.database, connection, record.id, memory)
            release_watches.supersede(self.database, connection, record)
        opened = Held(record, tracked, modes.mode_of(self.database, record))
        if history is not None:
            self.sessions.keep(*opened)
        self.telemetry.opened.labels(record.model_version or "rule").inc()
        about = {"version": record.model_version, "token": record.opened_by}
        log.info("Opened", extra={"deployment_id": record.id, **about})
        return opened

    def rule_on(self, session: Session, record: Record) -> Ruling:
        """The session's assessment, beside those of the rollout's neighbours."""
        until = session.time_of(len(session.assessment.scores))
        place = (self.fleet.graph, self.database, self.settings.service, record)
        near = LiveSurroundings(*place, until, closed=record.state != "open")
        return rule_on(session, record.services, near)

    def _traces(
        self, record: Record, changes: dict[str, Any], session: Session | None = None
    ) -> list[Trace] | None:
        """The memory hears of a closing, of a late outcome, and of each step of a rollback.

        A rollback can be called normal while it is open.
        """
        stopped = changes.get("verdict", record.verdict) == "rollback"
        if not ("state" in changes or (stopped and "end" in changes)):
            return None
        if session is None and record.state == "open":
            try:
                session = self.sessions.judge(record, NO_POINTS, closed=False)[0].session
            except FormatError as error:
                log.warning("Deployment %r expires with no trace: %s", record.id, error)
        return session.traces(record.id) if session else []

    def _revision(self, record: Record, event: Event, mode: Mode | None) -> Revision:
        """Judges the points if the event calls for that, and leaves the rest to `life`."""
        clock = self.clock()
        if isinstance(event, events.Pushed | events.Finished):
            event.by.check_writes(record)
        if (facts := life.facts(record, event, clock)) is None:
            changes = life.transition(record, event, None, clock)
            left = self._traces(record, changes)
            return Revision(record, _signed(record, event, changes), traces=left)
        points = event.points if isinstance(event, events.Pushed | events.Polled) else NO_POINTS
        books: dict[str, Logbook] = {}
        if isinstance(event, events.Pushed) and event.lines:
            limits = self.settings.service.limits
            points, books = lines.taken_in(self.database, record, event.lines, limits)
        points = points.renamed(expected.expected_in(record.metadata).old_names)
        parts, history = event.history if isinstance(event, events.Polled) else None, None
        if parts is not None:
            history = deployments.under_old_names(record, histories.strips_in(parts, record.id))
        tracked, news = self.sessions.judge(record, points, "state" in facts, history)
        ruling = self.rule_on(tracked.session, record.changed(facts) if facts else record)
        said = rulings.verdict_fields(
            record, tracked, ruling, clock.now, points if record.source == "push" else NO_POINTS
        )
        said = with_samples(said, record, partial(self._log_sample, record, books))
        logged = logs.changed(self.database, record.id, books)
        judgement = Judgement(said, bool(len(news) or logged), tracked.recording.shows_life(news))
        if not (changes := life.transition(record, event, judgement, clock)):
            self.sessions.keep(record, tracked)
        troubles = None if ruling.troubles == tracked.troubles else ruling.troubles
        tracked = tracked if troubles is None else replace(tracked, troubles=troubles)
        left = self._traces(record, changes, tracked.session)
        changes = _signed(record, event, changes)
        return Revision(record, changes, news, parts, tracked, mode, troubles, left, logged)

    def _log_sample(
        self, record: Record, books: Mapping[str, Logbook], service: str, metric: str
    ) -> str | None:
        if record.source != "push":
            return self.poller.source.log_sample(service, metric) if self.poller else None
        book, part = (
            books.get(service) or logs.find(self.database, record.id, service),
            slice_of(metric),
        )
        return book.samples.get(part.value) if part else None

    def _commit(self, turns: Sequence[Turn]) -> list[Record | Exception | None]:
        """The only way in which a deployment changes. The caller holds each one's lock.

        One event's fault is its own result. None means that the record was out of date.
        """
        results: list[Record | Exception | None] = []
        revisions: dict[int, Revision] = {}
        for place, turn in enumerate(turns):
            try:
                if (revision := self._revision(*turn)).changes:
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
                results |= {id: _unknown(id) for id in left if id not in found}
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
        return self._answer(self.apply(id, events.Pushed(points, by)))

    def observe_lines(self, id: str, sent: lines.Lines, by: Caller = ANYONE) -> Verdict:
        """Counts log lines, and returns the verdict with them included."""
        return self._answer(self.apply(id, events.Pushed(NO_POINTS, by, sent)))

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
                    answers[place] = self._answer(result, turns[place].mode)
        return answers

    def verdict(self, id: str, by: Caller = ANYONE) -> Verdict:
        by.check_reads(record := self.find(id))
        if self.models.was_reverted(record) or (record.lagging and record.state == "open"):
            record = self.apply(id, events.Reconsidered())
        return self._answer(record)

    def _answer(self, record: Record, mode: Mode | None = None) -> Verdict:
        now = time.time()
        # Often enough to keep it from expiring, and seldom enough to keep reads from writing.
        lately = now - self.settings.service.expire_seconds / 20
        if record.state == "open" and record.touched_at < lately:
            deployments.touch(self.database, record.id, now)
        return self.present(self.meet_deadline(record), mode)

    def meet_deadline(self, record: Record) -> Record:
        # Each poll ends here, so the names are at hand before anyone asks why it waits.
        self.misspellings.notice(record)
        if life.transition(record, event := events.TimePassed(), None, self.clock()):
            return self.apply(record.id, event)
        return record

    def finish(self, id: str, outcome: str | None = None, by: Caller = ANYONE) -> Verdict:
        """Closes a deployment. An outcome may still be added later, but not changed."""
        return self.present(self.apply(id, events.Finished(outcome, by)))

    def label(self, id: str, labeler: str, score: int, by: str) -> None:
        """Stores a person's score for a deployment that the service or the lake knows."""
        if deployments.find(self.database, id) is None and not _in_lake(id, self.settings):
            raise _unknown(id)
        feedback.put_label(self.database, id, labeler, score, by)
