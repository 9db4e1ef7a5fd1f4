"""From a record and an event to the revision that is to follow. Nothing is written here."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from rollwatch.core import expected
from rollwatch.core.memory import Trace
from rollwatch.core.slices import slice_of
from rollwatch.decision.session import Session
from rollwatch.errors import FormatError
from rollwatch.service.deployments import chronicle, events, life, lines, rulings
from rollwatch.service.deployments.clock import Clock
from rollwatch.service.deployments.events import Event
from rollwatch.service.deployments.life import Judgement
from rollwatch.service.deployments.replica import Replica
from rollwatch.service.deployments.samples import with_samples
from rollwatch.service.deployments.sessions import NO_POINTS
from rollwatch.service.deployments.writer import Revision
from rollwatch.store import histories, logs
from rollwatch.store.deployments import Record
from rollwatch.store.logs import Logbook
from rollwatch.store.modes import Mode

log = logging.getLogger(__name__)


def _signed(record: Record, event: Event, changes: dict[str, Any]) -> dict[str, Any]:
    """The changes, with the name of the token that made them."""
    if changes and isinstance(event, events.Finished):
        return changes | {"finished_by": event.by.token}
    if changes and isinstance(event, events.Pushed):
        known = record.fed_by or ()
        if event.by.token and event.by.token not in known:
            return changes | {"fed_by": [*known, event.by.token]}
    return changes


def _traces(
    replica: Replica, record: Record, changes: dict[str, Any], session: Session | None = None
) -> list[Trace] | None:
    """The memory hears of a closing, of a late outcome, and of each step of a rollback.

    A rollback can be called normal while it is open.
    """
    stopped = changes.get("verdict", record.verdict) == "rollback"
    if not ("state" in changes or (stopped and "end" in changes)):
        return None
    if session is None and record.state == "open":
        try:
            session = replica.sessions.judge(record, NO_POINTS, closed=False)[0].session
        except FormatError as error:
            log.warning("Deployment %r expires with no trace: %s", record.id, error)
    return session.traces(record.id) if session else []


def _log_sample(
    replica: Replica, record: Record, books: Mapping[str, Logbook], service: str, metric: str
) -> str | None:
    if record.source != "push":
        return replica.poller.source.log_sample(service, metric) if replica.poller else None
    book, part = (
        books.get(service) or logs.find(replica.database, record.id, service),
        slice_of(metric),
    )
    return book.samples.get(part.value) if part else None


def _judged(
    replica: Replica, record: Record, event: Event, mode: Mode | None, clock: Clock
) -> Revision:
    """Judges the points if the event calls for that, and leaves the rest to `life`."""
    if isinstance(event, events.Pushed | events.Finished):
        event.by.check_writes(record)
    if (facts := life.facts(record, event, clock)) is None:
        changes = life.transition(record, event, None, clock)
        left = _traces(replica, record, changes)
        return Revision(record, _signed(record, event, changes), traces=left)
    points = event.points if isinstance(event, events.Pushed | events.Polled) else NO_POINTS
    books: dict[str, Logbook] = {}
    if isinstance(event, events.Pushed) and event.lines:
        limits = replica.settings.service.limits
        points, books = lines.taken_in(replica.database, record, event.lines, limits)
    points = points.renamed(expected.expected_in(record.metadata).old_names)
    parts, history = event.history if isinstance(event, events.Polled) else None, None
    if parts is not None:
        history = histories.of_parts(record, parts)
    tracked, news = replica.sessions.judge(record, points, "state" in facts, history)
    ruling = replica.rule_on(tracked.session, record.changed(facts) if facts else record)
    said = rulings.verdict_fields(
        record, tracked, ruling, clock.now, points if record.source == "push" else NO_POINTS
    )
    said = with_samples(said, record, partial(_log_sample, replica, record, books))
    logged = logs.changed(replica.database, record.id, books)
    judgement = Judgement(said, bool(len(news) or logged), tracked.recording.shows_life(news))
    if not (changes := life.transition(record, event, judgement, clock)):
        replica.sessions.keep(record, tracked)
    troubles = None if ruling.troubles == tracked.troubles else ruling.troubles
    tracked = tracked if troubles is None else replace(tracked, troubles=troubles)
    left = _traces(replica, record, changes, tracked.session)
    changes = _signed(record, event, changes)
    return Revision(record, changes, news, parts, tracked, mode, troubles, left, logged)


def revise(replica: Replica, record: Record, event: Event, mode: Mode | None) -> Revision:
    revision = _judged(replica, record, event, mode, clock := replica.clock())
    if not chronicle.is_eventful(record, revision.changes, event):
        return revision
    after = record.changed(revision.changes)
    said = replica.present(after, mode, clock)
    changes, entries = chronicle.noted(record, after, event, said, clock.now)
    return replace(revision, changes=revision.changes | changes, entries=entries, said=said)
