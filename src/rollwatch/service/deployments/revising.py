"""From a record and an event to the revision that is to follow. Nothing is written here."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from rollwatch.core import expected
from rollwatch.core.memory import Trace
from rollwatch.core.slices import slice_of
from rollwatch.decision.blame.ruling import Ruling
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
from rollwatch.service.misspellings import without_values
from rollwatch.store import histories, logs
from rollwatch.store.deployments import MOVING, Record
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
    replica: Replica,
    record: Record,
    event: Event,
    changes: dict[str, Any],
    session: Session | None = None,
) -> list[Trace] | None:
    """The memory hears of a closing, of a late outcome, and of a rollback.

    A rollback can be called normal while it is open, and is then reconsidered for its later steps.
    """
    if record.verdict == "rollback":
        stopped = isinstance(event, events.Reconsidered) and record.state == "open"
    else:
        # One at the deadline must not wait for a judge.
        stopped = changes.get("verdict") == "rollback" and session is not None
    if not (stopped or "state" in changes):
        return None
    if session is None and record.state == "open":
        try:
            session = replica.sessions.judge(record, NO_POINTS, closed=False)[0].session
        except FormatError as error:
            log.warning("Deployment %r leaves no trace: %s", record.id, error)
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


def _unjudged(replica: Replica, record: Record, event: Event, clock: Clock) -> Revision:
    changes = life.transition(record, event, None, clock)
    if "verdict" in changes and record.unchecked:
        # The verdict is final, and keeps its checks.
        checked = replica.checked(record)
        changes = life.transition(checked, event, None, clock)
        changes = {"explanation": checked.explanation, "unchecked": False} | changes
    left = _traces(replica, record, event, changes)
    return Revision(record, _signed(record, event, changes), traces=left)


def _to_store(
    record: Record, changes: dict[str, Any], session: Session, ruling: Ruling
) -> dict[str, Any]:
    """Less what stays the same, and with checks only where they cannot wait for a reader."""
    changes = {
        name: value
        for name, value in changes.items()
        if name in MOVING or name == "explanation" or value != getattr(record, name)
    }
    if (explanation := changes.pop("explanation", None)) is None:
        return changes
    stored = dict(record.explanation)
    # Whoever reads the row alone must find every series, and whether its service has values.
    is_usual = len(stored.pop("checks", ())) == len(session.series) and not without_values(record)
    # The session alone does not know what a neighbour explains.
    is_usual &= not (ruling.around or ruling.held)
    if is_usual and explanation == stored and changes.keys() <= MOVING:
        return changes | {"unchecked": True}
    return changes | rulings.with_checks(explanation, ruling.checks(session))


def _judged(
    replica: Replica, record: Record, event: Event, mode: Mode | None, clock: Clock
) -> Revision:
    """Judges the points if the event calls for that, and leaves the rest to `life`."""
    if isinstance(event, events.Pushed | events.Finished):
        event.by.check_writes(record)
    if (facts := life.facts(record, event, clock)) is None:
        return _unjudged(replica, record, event, clock)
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
    said = rulings.unchecked_fields(
        record, tracked, ruling, clock.now, points if record.source == "push" else NO_POINTS
    )
    if "explanation" in said and tracked.session.roles.from_logs.any():
        find = partial(_log_sample, replica, record, books)
        said = with_samples(said, ruling.checks(tracked.session), record, find)
    logged = logs.changed(replica.database, record.id, books)
    judgement = Judgement(said, bool(len(news) or logged), tracked.recording.shows_life(news))
    if not (changes := life.transition(record, event, judgement, clock)):
        replica.sessions.keep(record, tracked)
    troubles = None if ruling.troubles == tracked.troubles else ruling.troubles
    tracked = tracked if troubles is None else replace(tracked, troubles=troubles)
    left = _traces(replica, record, event, changes, tracked.session)
    changes = _to_store(record, _signed(record, event, changes), tracked.session, ruling)
    return Revision(record, changes, news, parts, tracked, mode, troubles, left, logged)


def revise(replica: Replica, record: Record, event: Event, mode: Mode | None) -> Revision:
    revision = _judged(replica, record, event, mode, clock := replica.clock())
    if not chronicle.is_eventful(record, revision.changes, event):
        return revision
    after = record.changed(revision.changes)
    standing = replica.standing(after, mode, clock)
    changes, entries = chronicle.noted(record, after, event, standing, clock.now)
    said = None
    if "stance" in changes or revision.changes.get("verdict") == "rollback":
        checked = replica.checked(record).changed(revision.changes) if after.unchecked else after
        said = replica.present(checked, standing.mode, clock)
    return revision._replace(changes=revision.changes | changes, entries=entries, said=said)
