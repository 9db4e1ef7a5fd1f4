"""Removes deployments from the database: old ones, and those that a person says to forget."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa

from rollwatch.core.records import Deployment, same_rollout
from rollwatch.store import histories, history_tables, logs, release_watches, tables, traces
from rollwatch.store.database import Database
from rollwatch.store.deployments import IS_CLOSED, OPENINGS_LOCK, SAMPLE

_table = tables.deployments
_column = _table.c
POINTS = (tables.batches, tables.troubles, tables.logs)
REST = (tables.deployed_services, tables.shadows, tables.release_watches, tables.timeline)
LABELS = (tables.labels, tables.removed_labels, tables.label_moderation, tables.label_scores)
Condition = sa.ColumnElement[bool]
_IS_WATCHED = sa.exists().where(
    tables.release_watches.c.deployment_id == _column.id, release_watches.IS_RUNNING
)


def ingested_before(before: float) -> Condition:
    return IS_CLOSED & (_column.ingested_at < before) & _column.pruned_at.is_(None)


def never_ingested(before: float) -> Condition:
    """A labelled one waits for a pipeline, however long that takes."""
    labelled = sa.exists().where(tables.labels.c.deployment_id == _column.id)
    waiting = IS_CLOSED & _column.ingested_at.is_(None) & _column.pruned_at.is_(None)
    return waiting & (_column.closed_at <= before) & ~labelled


class Candidate(NamedTuple):
    id: str
    lake_id: str | None
    origin: str
    services: list[str]
    begins: int
    end: int

    def is_held_by(self, lake: Mapping[str, Deployment]) -> bool:
        """The console's made-up sample needs no keeping."""
        held = lake.get(self.lake_id or self.id)
        own = Deployment(self.id, tuple(self.services), self.begins, max(self.begins, self.end))
        return self.origin == SAMPLE or (held is not None and same_rollout(held, own))


def candidates(db: Database, old: Condition) -> list[Candidate]:
    query = sa.select(*(_column[name] for name in Candidate._fields)).where(old)
    with db.read() as connection:
        return [Candidate(*row) for row in connection.execute(query)]


def _delete(connection: sa.Connection, id: str, parts: Sequence[sa.Table]) -> None:
    for part in parts:
        connection.execute(part.delete().where(part.c.deployment_id == id))


def prune(db: Database, id: str, old: Condition, now: float) -> bool:
    """Deletes a deployment's points if it is still `old`: an outcome or a label may have come.

    The row of a rollback stays, since later reviews ask whether it was false. So does one that
    leads its labels to another id in the lake. What it left in the memory stays in any case.
    """
    row, unneeded = _column.id == id, (_column.verdict != "rollback", _column.lake_id.is_(None))
    pruned = _table.update().where(row, old, ~_IS_WATCHED).values(pruned_at=now)
    with db.write() as connection:
        db.lock(connection, OPENINGS_LOCK)
        if not connection.execute(pruned).rowcount:
            return False
        gone = connection.execute(_table.delete().where(row, *unneeded))
        _delete(connection, id, POINTS + REST if gone.rowcount else POINTS)
        histories.delete(connection, id)
        logs.drop_samples(connection, id)
        traces.release(db, connection, id)
    return True


def retention_began(db: Database) -> float:
    """When this database was made, or first met a release that deletes old data."""
    query = sa.select(tables.milestones.c.at).filter_by(name="retention")
    with db.read() as connection:
        return float(connection.execute(query).scalar_one())


def forget_deployment(connection: sa.Connection, id: str) -> None:
    """The caller holds `OPENINGS_LOCK`."""
    connection.execute(_table.delete().where(_column.id == id))
    histories.delete(connection, id)
    release_watches.forget(connection, deployment_id=id)
    _delete(connection, id, (*POINTS, *REST, *LABELS))


def forget_service(connection: sa.Connection, service: str) -> None:
    """All but its deployments."""
    release_watches.forget(connection, service=service)
    for table in (tables.marks, tables.alarms, tables.watches, tables.watch_blocks):
        connection.execute(table.delete().filter_by(service=service))
    for end in ("caller", "callee"):
        connection.execute(tables.dependencies.delete().filter_by(**{end: service}))


def forget_readings(connection: sa.Connection, start: int, end: int) -> None:
    """No later deployment is given what was read of this time. Those that have it keep it."""
    part = history_tables.parts.c
    overlapping = history_tables.parts.update().where(part.end > start, part.start < end)
    connection.execute(overlapping.where(histories.WAS_READ).values(subject=""))


def note_removal(connection: sa.Connection, what: str, by: str, reason: str) -> None:
    said = {"what": what, "by": by, "reason": reason, "at": time.time()}
    connection.execute(tables.removals.insert(), said)


def removals(db: Database) -> list[dict[str, Any]]:
    """Newest first."""
    query = tables.removals.select().order_by(tables.removals.c.id.desc())
    with db.read() as connection:
        return [dict(row) for row in connection.execute(query).mappings()]
