"""Harm that was found after a release had passed. Each row is one alarm that names a release."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import sqlalchemy as sa

from rollwatch.core.memory import Span
from rollwatch.core.records import Deployment
from rollwatch.core.subject import Subject
from rollwatch.settings import Settings
from rollwatch.store import feedback, tables
from rollwatch.store.database import Database, database_exists, open_database

Began = Literal["before", "with", "after"]


@dataclass(frozen=True)
class LateFault:
    service: str
    deployment_id: str
    start: int
    end: int
    """Of the alarm."""
    since: int
    """When the change was first seen."""
    release_start: int
    release_end: int
    began: Began
    """The change, against the release."""
    finding: str
    explanation: Mapping[str, Any]
    marked_false: bool = False
    """Read from the marks, and not stored."""

    @property
    def release(self) -> Span:
        return Span(self.service, self.release_start, self.release_end)

    @property
    def counts(self) -> bool:
        return self.began != "before" and not self.marked_false


_table = tables.late_faults
_column = _table.c
_STORED = [one.name for one in fields(LateFault) if one.name in _column]
_ALL = sa.select(*(_column[name] for name in _STORED)).order_by(_column.start)
_OF_SERVICES = _ALL.where(_column.service.in_(sa.bindparam("services", expanding=True)))


def _with_marks(connection: sa.Connection, rows: Iterable[Any]) -> list[LateFault]:
    if not (faults := [LateFault(*row) for row in rows]):
        return []
    services, since = {one.service for one in faults}, min(one.since for one in faults)
    marks = feedback.ranges_since(connection, "false_alarm", services, since)

    def is_marked(one: LateFault) -> bool:
        own = (mark for mark in marks if mark.service == one.service)
        return any(mark.start < one.end and one.since < mark.end for mark in own)

    return [replace(one, marked_false=is_marked(one)) for one in faults]


def _releases(faults: Iterable[LateFault]) -> tuple[Span, ...]:
    return tuple(sorted({one.release for one in faults if one.counts}))


def put(db: Database, connection: sa.Connection, fault: LateFault) -> None:
    db.upsert(connection, _table, {name: getattr(fault, name) for name in _STORED})


def find(db: Database, **which: str) -> list[LateFault]:
    """By `service`, `deployment_id` or both, oldest first."""
    query = _ALL.where(*(_column[name] == value for name, value in which.items()))
    with db.read() as connection:
        return _with_marks(connection, connection.execute(query))


def spans_of(connection: sa.Connection, services: Collection[str]) -> tuple[Span, ...]:
    """The releases that a late fault counts against. People's labels outrank it."""
    rows = connection.execute(_OF_SERVICES, {"services": list(services)})
    return _releases(_with_marks(connection, rows))


def spans(db: Database) -> tuple[Span, ...]:
    return _releases(find(db))


def spans_in(settings: Settings) -> tuple[Span, ...]:
    """For work that is done outside the service."""
    if not database_exists(settings):
        return ()
    with open_database(settings) as db:
        return spans(db)


def forget(connection: sa.Connection, subject: Subject, ids: Collection[str]) -> None:
    """Those of the deployments `ids`, and those that tell of the subject's points."""
    start, end = subject.times
    meant: sa.ColumnElement[bool] = _column.deployment_id.in_(ids)
    if not subject.deployment:
        within = (_column.since < end) & (_column.end > start)
        meant |= within & (_column.service == subject.service) if subject.service else within
    gone = _table.delete().where(meant).returning(_column.service, _column.start, _column.end)
    # A release's own watch keeps a copy among the service's alarms.
    for alarm in connection.execute(gone).mappings().all():
        connection.execute(tables.alarms.delete().filter_by(**alarm))


def forget_unused(db: Database, lake: Iterable[Deployment]) -> None:
    """Those of releases that neither the service, the memory nor the lake still holds."""
    release = tables.releases.c
    unknown = (
        ~sa.exists().where(tables.deployments.c.id == _column.deployment_id),
        ~sa.exists().where(
            release.service == _column.service, release.deployment_id == _column.deployment_id
        ),
    )
    with db.read() as connection:
        found = [LateFault(*row) for row in connection.execute(_ALL.where(*unknown))]
    held = [Span(name, one.start, one.end) for one in lake for name in one.services]
    for one in found:
        if not any(map(one.release.is_same, held)):
            with db.write() as connection:
                key = {"service": one.service, "deployment_id": one.deployment_id}
                connection.execute(_table.delete().filter_by(**key, start=one.start))
