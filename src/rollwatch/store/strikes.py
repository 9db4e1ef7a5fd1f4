"""The releases that people have struck out of the memory. The rows are the audit trail too."""

import time
from dataclasses import dataclass, fields

import sqlalchemy as sa

from rollwatch.core.memory import Span
from rollwatch.settings import Settings
from rollwatch.store import tables, traces
from rollwatch.store.database import Database, database_exists, open_database


@dataclass(frozen=True)
class Strike:
    id: int
    service: str
    deployment_id: str
    start: int
    end: int
    by: str
    reason: str
    at: float
    restored_by: str | None
    restored_reason: str | None
    restored_at: float | None

    @property
    def span(self) -> Span:
        return Span(self.service, self.start, self.end)


_column = tables.strikes.c
_IN_ORDER = sa.select(*(_column[one.name] for one in fields(Strike))).order_by(_column.id)
_STANDING = _IN_ORDER.where(_column.restored_at.is_(None))
_SINCE = _STANDING.where(
    _column.service == sa.bindparam("name"), _column.end > sa.bindparam("since")
)


def standing(connection: sa.Connection, service: str, since: int) -> list[Strike]:
    return [Strike(*row) for row in connection.execute(_SINCE, {"name": service, "since": since})]


def _on(connection: sa.Connection, span: Span) -> list[int]:
    found = standing(connection, span.service, span.start)
    return [one.id for one in found if one.span.is_same(span)]


def strike(db: Database, span: Span, deployment_id: str, by: str, reason: str) -> None:
    """Saying it again changes nothing."""
    said = {"deployment_id": deployment_id, "by": by, "reason": reason, "at": time.time()}
    with db.write() as connection:
        db.lock(connection, traces.LOCK)
        if not _on(connection, span):
            connection.execute(tables.strikes.insert(), span._asdict() | said)


def restore(db: Database, span: Span, by: str, reason: str) -> None:
    said = {"restored_by": by, "restored_reason": reason, "restored_at": time.time()}
    with db.write() as connection:
        db.lock(connection, traces.LOCK)
        lifted = tables.strikes.update().where(_column.id.in_(_on(connection, span)))
        connection.execute(lifted.values(said))


def trail(db: Database, service: str) -> list[Strike]:
    """Oldest first, the restored ones too."""
    with db.read() as connection:
        return [Strike(*row) for row in connection.execute(_IN_ORDER.filter_by(service=service))]


def spans(db: Database) -> tuple[Span, ...]:
    """Of all that are struck now."""
    with db.read() as connection:
        return tuple(Strike(*row).span for row in connection.execute(_STANDING))


def struck(settings: Settings) -> tuple[Span, ...]:
    """For work that is done outside the service."""
    if not database_exists(settings):
        return ()
    with open_database(settings) as db:
        return spans(db)
