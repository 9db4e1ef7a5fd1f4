"""Deployments from opening to closing. Whatever it returns is already in the database."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import sqlalchemy as sa

from rollwatch.core.expected import expected_in
from rollwatch.decision.blame.ruling import Ruling, rule_on
from rollwatch.decision.session import Session
from rollwatch.errors import ConflictError, NotFoundError, TooManyError
from rollwatch.registry.registry import Registry
from rollwatch.service.champions import Champions
from rollwatch.service.deployments import clock, rulings, verdicts
from rollwatch.service.deployments.opening import Opening, check_repeats
from rollwatch.service.deployments.sessions import NO_POINTS, Held, Sessions
from rollwatch.service.deployments.surroundings import LiveSurroundings
from rollwatch.service.deployments.verdicts import Verdict
from rollwatch.service.deployments.writer import Revision, Writer
from rollwatch.service.fleet import Fleet
from rollwatch.service.locks import Locks, until_written
from rollwatch.service.telemetry import Telemetry
from rollwatch.settings import Settings
from rollwatch.sources.base import MetricsSource
from rollwatch.store import deployments, feedback, modes, overrides
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record
from rollwatch.store.modes import Mode
from rollwatch.store.points import Points, Strip, pack_strips

log = logging.getLogger(__name__)


def _in_lake(id: str, settings: Settings) -> bool:
    from rollwatch.lake.revisions import lake_step, open_lake

    if lake_step(settings) is None:
        return False
    return any(deployment.id == id for deployment in open_lake(settings).deployments)


def _renamed(record: Record, history: Sequence[Strip] | None) -> Sequence[Strip] | None:
    """A renamed metric is stored under its old name, which has the past and the settings."""
    if not (history and (names := expected_in(record.metadata).old_names)):
        return history
    return [strip._replace(metric=names.get(strip.metric, strip.metric)) for strip in history]


class FirstPoll(Protocol):
    """What opening a deployment needs of whoever polls the source."""

    source: MetricsSource[Any]

    def poll_first(self, record: Record) -> None: ...


class Sent(NamedTuple):
    """Points for a deployment, still to be parsed."""

    id: str
    read: Callable[[], Points]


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
        self.poller: FirstPoll | None = None
        self._locks = Locks()
        self.fleet = Fleet(settings, database)
        self._writer = Writer(database, self.sessions, self.telemetry, self.present, settings)

    def find(self, id: str) -> Record:
        record = deployments.find(self.database, id)
        if record is None:
            raise NotFoundError(f"there is no deployment {id!r}")
        return record

    def present(self, record: Record, mode: Mode | None = None) -> Verdict:
        mode = mode or modes.mode_of(self.database, record)
        said = verdicts.present(record, mode, time.time(), self.up_since, self.settings.service)
        # Whoever sends neither a history nor points expects the source to supply them.
        unfed = record.source == "push" and not (record.has_history or record.last_point_at)
        if unfed and said.verdict == "waiting":
            said.reason = f"No Prometheus is configured. {said.reason}"
        return said

    def open(self, opening: Opening, exist_ok: bool = False) -> Verdict:
        """Opens a deployment. With `exist_ok`, one that has the id is taken to be the same."""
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
            opened = self._insert(record, _renamed(record, opening.history)) if is_new else None
        if opened is None:
            if not exist_ok:
                check_repeats(record, self.find(record.id))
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
        with self.database.read() as connection:
            self._check_room(connection)
        assignment = self.models.assign_new(record)
        record = replace(record, model_version=assignment.version, notice=assignment.notice)
        tracked, _ = self.sessions.judge(record, NO_POINTS, closed=False, history=history or ())
        ruling = self.rule_on(tracked.session, record)
        changes = rulings.judged(record, tracked, ruling, record.opened_at, self.settings.service)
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
        opened = Held(record, tracked, modes.mode_of(self.database, record))
        if history is not None:
            self.sessions.keep(*opened)
        self.telemetry.opened.labels(record.model_version or "rule").inc()
        log.info("Opened", extra={"deployment_id": record.id, "version": record.model_version})
        return opened

    def rule_on(self, session: Session, record: Record) -> Ruling:
        """The session's assessment, beside those of the rollout's neighbours."""
        until = session.time_of(len(session.assessment.scores))
        place = (self.fleet.graph, self.database, self.settings.service, record)
        near = LiveSurroundings(*place, until, closed=record.state != "open")
        return rule_on(session, record.services, near)

    def _revise(self, id: str, attempt: Callable[[Record], Record | None]) -> Record:
        """Repeats an attempt on the stored record until no other replica comes between."""
        with self._locks.at(id):
            return until_written(lambda: attempt(self.find(id)))

    def _assess(
        self,
        record: Record,
        points: Points = NO_POINTS,
        changes: Mapping[str, Any] = {},
        history: Sequence[Strip] | None = None,
        mode: Mode | None = None,
    ) -> Revision | None:
        """What these points and changes make of a record, or None if they change nothing."""
        now, closing = time.time(), "state" in changes
        points = points.renamed(expected_in(record.metadata).old_names)
        history = _renamed(record, history)
        tracked, news = self.sessions.judge(record, points, closing, history)
        ruling = self.rule_on(tracked.session, record.changed(changes) if changes else record)
        moved = tracked.assignment.version != record.model_version
        if not (len(news) or changes or moved or (record.lagging and not ruling.lagging)):
            self.sessions.keep(record, tracked)
            return None
        troubles = None if ruling.troubles == tracked.troubles else ruling.troubles
        tracked = tracked if troubles is None else replace(tracked, troubles=troubles)
        pushed = points if record.source == "push" else NO_POINTS
        judged = rulings.judged(record, tracked, ruling, now, self.settings.service, pushed)
        changes = {**judged, **changes}
        if news.live_values:
            changes["last_point_at"] = now
        if len(news) and record.source == "push":
            changes["touched_at"] = now
        if closing:
            changes |= self._last_word(record.changed(changes | {"state": "open"}), now)
        return Revision(record, changes, news, history, tracked, mode, troubles)

    def _judge(
        self,
        record: Record,
        points: Points = NO_POINTS,
        changes: Mapping[str, Any] = {},
        history: Sequence[Strip] | None = None,
        mode: Mode | None = None,
    ) -> Record | None:
        """The record with these points and changes stored, or None if it is out of date."""
        revision = self._assess(record, points, changes, history, mode)
        return record if revision is None else self._writer.write(revision)

    def _last_word(self, record: Record, now: float) -> dict[str, Any]:
        verdict, reason = clock.standing(record, now, self.settings.service)
        return {"verdict": verdict, "reason": reason, "closed_at": now}

    def observe(self, id: str, points: Points) -> Verdict:
        """Stores points, and returns the verdict with them included."""

        def attempt(record: Record) -> Record | None:
            if record.state != "open":
                raise ConflictError(f"deployment {id!r} has {record.state}, and takes no points")
            if record.source != "push":
                raise ConflictError(
                    f"deployment {id!r} gets its points from {record.source.title()}. "
                    "To send them yourself, open it with a history, even an empty one"
                )
            held = self.sessions.cache.get(id)
            alone = held is None or held.record.revision == record.revision
            mode = modes.mode_of(self.database, record) if alone else None
            return self._judge(record, points, mode=mode)

        return self._answer(self._revise(id, attempt))

    def observe_cached(self, steps: Sequence[Sent]) -> list[Verdict | None]:
        """`observe` for the usual steps, in one commit. None marks those that it left alone.

        It reads nothing: that a write succeeds shows that the cache was right.
        """
        answers: list[Verdict | None] = [None] * len(steps)
        revisions: dict[int, Revision] = {}
        with ExitStack() as turns:
            for place, (id, read) in enumerate(steps):
                turn, repeated = self._locks.at(id), any(id == one.id for one in steps[:place])
                if repeated or not turn.acquire(blocking=False):
                    continue
                turns.callback(turn.release)
                held = self.sessions.cache.get(id)
                if held is None or held.mode is None:
                    continue
                # One step's fault must not fail the others. `observe` will meet it again.
                with suppress(Exception):
                    if revision := self._assess(held.record, read(), mode=held.mode):
                        revisions[place] = revision
            results = self._writer.write_all(list(revisions.values())) if revisions else []
            for (place, revision), written in zip(revisions.items(), results, strict=True):
                if written:
                    answers[place] = self._answer(written, revision.mode)
        return answers

    def take_poll(self, id: str, history: Sequence[Strip] | None, points: Points) -> None:
        """Stores what the source answered."""

        def attempt(record: Record) -> Record | None:
            if record.state != "open":
                return record
            now = time.time()
            changes: dict[str, Any] = {"outage": None, "polled_at": now}
            missed = now - (record.polled_at or 0) > clock.usual_patience(record.step_seconds)
            if record.outage or missed:
                changes["resumed_at"] = now
            if history is None or record.has_history:
                return self._judge(record, points, changes)
            return self._judge(record, points, changes | {"has_history": True}, history)

        self._enforce_deadline(self._revise(id, attempt))

    def take_surroundings(self, id: str, read: Mapping[str, Any]) -> None:
        """Stores what the source showed of the deployment's neighbours."""

        def attempt(record: Record) -> Record | None:
            if record.state != "open":
                return record
            return self._judge(
                record, changes={"surroundings": {**(record.surroundings or {}), **read}}
            )

        self._revise(id, attempt)

    def settle(self, id: str) -> Record:
        """Judges again with no new point, as after a revert or a dependency's step."""
        return self._revise(id, lambda now: self._judge(now) if now.state == "open" else now)

    def take_outage(self, id: str, problem: str) -> None:
        """Notes that the source could not be read."""

        def attempt(record: Record) -> Record | None:
            if record.state != "open" or record.outage == problem:
                return record
            return self._writer.write(Revision(record, {"outage": problem}))

        self._revise(id, attempt)

    def verdict(self, id: str) -> Verdict:
        record = self.find(id)
        if self.models.was_reverted(record) or (record.lagging and record.state == "open"):
            record = self.settle(id)
        return self._answer(record)

    def _answer(self, record: Record, mode: Mode | None = None) -> Verdict:
        now = time.time()
        # Often enough to keep it from expiring, and seldom enough to keep reads from writing.
        lately = now - self.settings.service.expire_seconds / 20
        if record.state == "open" and record.touched_at < lately:
            deployments.touch(self.database, record.id, now)
        return self.present(self._enforce_deadline(record), mode)

    def _enforce_deadline(self, record: Record) -> Record:
        settings = self.settings.service

        def attempt(record: Record) -> Record | None:
            verdict = self.present(record)
            # A dependency's fault must not roll this rollout back by way of the deadline.
            if not verdict.overdue or verdict.suspect:
                return record
            changes: dict[str, Any] = {
                "verdict": "rollback",
                "reason": verdict.reason,
                "decided_at": record.end,
                "lagging": False,
            }
            changes["explanation"] = {**record.explanation, "cause": "deadline"}
            return self._writer.write(Revision(record, changes))

        rolls_back = settings.on_deadline == "rollback"
        if rolls_back and clock.is_overdue(record, time.time(), self.up_since, settings):
            return self._revise(record.id, attempt)
        return record

    def finish(self, id: str, outcome: str | None = None) -> Verdict:
        """Closes a deployment. An outcome may still be added later, but not changed."""

        def attempt(record: Record) -> Record | None:
            if record.state == "open":
                return self._judge(record, changes={"state": "finished", "outcome": outcome})
            if outcome in (None, record.outcome):
                return record
            if record.outcome is not None:
                raise ConflictError(f"deployment {id!r} has finished as {record.outcome!r}")
            # The next ingest takes it in again, unless its points have been pruned.
            again = {} if record.pruned_at else {"ingested_at": None}
            changes = {"state": "finished", "outcome": outcome, **again}
            return self._writer.write(Revision(record, changes))

        return self.present(self._revise(id, attempt))

    def expire(self, record: Record) -> None:
        """Closes a deployment that nobody asks about, unless it has changed since it was read."""
        changes = self._last_word(record, time.time()) | {"state": "expired"}
        if record.verdict != "rollback":
            changes |= {"verdict": "waiting", "reason": "It expired: nobody finished it."}
        self._writer.write(Revision(record, changes))
        self.sessions.cache.drop(record.id)

    def label(self, id: str, labeler: str, score: int, by: str) -> None:
        """Stores a person's score for a deployment that the service or the lake knows."""
        if deployments.find(self.database, id) is None and not _in_lake(id, self.settings):
            raise NotFoundError(f"there is no deployment {id!r}")
        feedback.put_label(self.database, id, labeler, score, by)
