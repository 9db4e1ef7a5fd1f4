"""Removes deployments from the database: old ones, and those that a person says to forget."""

import time
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from rollwatch.store import tables
from rollwatch.store.database import Database
from rollwatch.store.deployments import IS_CLOSED

_table = tables.deployments
_column = _table.c
POINTS = (tables.histories, tables.history_uses, tables.batches, tables.troubles)
REST = (tables.deployed_services, tables.shadows)
Condition = sa.ColumnElement[bool]


def ingested_before(before: float) -> Condition:
    return IS_CLOSED & (_column.ingested_at < before) & _column.pruned_at.is_(None)


def never_ingested(since: float, before: float) -> Condition:
    """A labelled one waits for a pipeline, however long that takes."""
    labelled = sa.exists().where(tables.labels.c.deployment_id == _column.id)
    waiting = IS_CLOSED & _column.ingested_at.is_(None) & _column.pruned_at.is_(None)
    return waiting & _column.closed_at.between(since, before) & ~labelled


def matching(db: Database, old: Condition, limit: int | None = None) -> Sequence[str]:
    with db.read() as connection:
        return connection.scalars(sa.select(_column.id).where(old).limit(limit)).all()


def _delete(connection: sa.Connection, id: str, parts: Sequence[sa.Table]) -> None:
    for part in parts:
        connection.execute(part.delete().where(part.c.deployment_id == id))


def prune(db: Database, old: Condition, now: float, limit: int | None = None) -> int:
    """The row of a rollback stays without its points: later reviews ask whether it was false."""
    count = 0
    # One at a time, so that steps need not wait long for the writer's turn.
    for id in matching(db, old, limit):
        with db.write() as connection:
            row = _column.id == id
            # An outcome or a label may have come since.
            if connection.execute(_table.update().where(row, old).values(pruned_at=now)).rowcount:
                gone = connection.execute(_table.delete().where(row, _column.verdict != "rollback"))
                _delete(connection, id, POINTS + REST if gone.rowcount else POINTS)
                count += 1
    return count


def retention_began(db: Database) -> float:
    """When this database was made, or first met a release that deletes old data."""
    query = sa.select(tables.milestones.c.at).filter_by(name="retention")
    with db.read() as connection:
        return float(connection.execute(query).scalar_one())


def forget_deployment(connection: sa.Connection, id: str) -> None:
    connection.execute(_table.delete().where(_column.id == id))
    _delete(connection, id, (*POINTS, *REST, tables.labels, tables.removed_labels))


def forget_service(connection: sa.Connection, service: str) -> None:
    """All but its deployments."""
    for table in (tables.marks, tables.alarms, tables.watches, tables.watch_blocks):
        connection.execute(table.delete().filter_by(service=service))
    for end in ("caller", "callee"):
        connection.execute(tables.dependencies.delete().filter_by(**{end: service}))


def forget_readings(connection: sa.Connection, start: int, end: int) -> None:
    """No later deployment is given what was read of this time. Those that have it keep it."""
    part = tables.history_parts.c
    overlapping = tables.history_parts.update().where(part.end > start, part.start < end)
    connection.execute(overlapping.values(subject=""))


def note_removal(connection: sa.Connection, what: str, by: str, reason: str) -> None:
    said = {"what": what, "by": by, "reason": reason, "at": time.time()}
    connection.execute(tables.removals.insert(), said)


def removals(db: Database) -> list[dict[str, Any]]:
    """Newest first."""
    query = tables.removals.select().order_by(tables.removals.c.id.desc())
    with db.read() as connection:
        return [dict(row) for row in connection.execute(query).mappings()]
