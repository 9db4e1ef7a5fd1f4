"""Harm that was found after a release had passed. Each row is one alarm that names a release."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal

import sqlalchemy as sa

from rollwatch.core.memory import Span
from rollwatch.core.records import Deployment
from rollwatch.core.subject import Subject
from rollwatch.settings import Settings
from rollwatch.store import tables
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


_table, _mark = tables.late_faults, tables.marks.c
_column = _table.c
_STORED = [one.name for one in fields(LateFault) if one.name in _column]
_MARKED_FALSE = sa.exists().where(
    _mark.service == _column.service,
    _mark.kind == "false_alarm",
    _mark.removed_by.is_(None),
    _mark.start < _column.end,
    _mark.end > _column.since,
)
_ALL = sa.select(*(_column[name] for name in _STORED), _MARKED_FALSE).order_by(_column.start)
_COUNTS = (_column.began != "before") & ~_MARKED_FALSE
_SPANS = sa.select(_column.service, _column.release_start, _column.release_end).where(_COUNTS)
_SPANS_OF = _SPANS.where(_column.service.in_(sa.bindparam("services", expanding=True)))


def put(db: Database, connection: sa.Connection, fault: LateFault) -> None:
    db.upsert(connection, _table, {name: getattr(fault, name) for name in _STORED})


def find(db: Database, **which: str) -> list[LateFault]:
    """By `service`, `deployment_id` or both, oldest first."""
    query = _ALL.where(*(_column[name] == value for name, value in which.items()))
    with db.read() as connection:
        return [LateFault(*row) for row in connection.execute(query)]


def spans_of(connection: sa.Connection, services: Collection[str]) -> tuple[Span, ...]:
    """The releases that a late fault counts against. People's labels outrank it."""
    rows = connection.execute(_SPANS_OF, {"services": list(services)})
    return tuple(sorted({Span(*row) for row in rows}))


def spans(db: Database) -> tuple[Span, ...]:
    with db.read() as connection:
        return tuple(sorted({Span(*row) for row in connection.execute(_SPANS)}))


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
