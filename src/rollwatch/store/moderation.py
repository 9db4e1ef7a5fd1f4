"""Withdrawn labelers and settled deployments. The rows are the audit trail too."""

import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass, fields
from typing import Literal

import sqlalchemy as sa

from rollwatch.core.moderation import Moderation
from rollwatch.store import tables
from rollwatch.store.database import Database

Action = Literal["withdrew", "restored", "settled", "reopened"]
LOCK = "labels"


@dataclass(frozen=True)
class Event:
    action: Action
    labeler: str
    by: str
    reason: str
    deployment_id: str | None = None
    score: int | None = None
    at: float = 0


_table = tables.label_moderation
_IN_ORDER = sa.select(*(_table.c[one.name] for one in fields(Event))).order_by(_table.c.id)
_CONCERNING = _IN_ORDER.where(
    _table.c.deployment_id.is_(None)
    | _table.c.deployment_id.in_(sa.bindparam("ids", expanding=True))
)


def _after(events: Iterable[Event]) -> Moderation:
    last = {
        (one.deployment_id, None if one.deployment_id else one.labeler): one for one in events
    }.values()
    return Moderation(
        frozenset(one.labeler for one in last if one.action == "withdrew"),
        {str(one.deployment_id): one.labeler for one in last if one.action == "settled"},
    )


def concerning(connection: sa.Connection, ids: Collection[str]) -> Moderation:
    """Every withdrawal, and the settlements of these deployments."""
    return _after(Event(*row) for row in connection.execute(_CONCERNING, {"ids": list(ids)}))


def trail(db: Database) -> list[Event]:
    """Oldest first."""
    with db.read() as connection:
        return [Event(*row) for row in connection.execute(_IN_ORDER)]


def in_force(db: Database) -> Moderation:
    return _after(trail(db))


def record(connection: sa.Connection, event: Event) -> None:
    connection.execute(_table.insert(), vars(event) | {"at": time.time()})


def set_withdrawn(db: Database, labeler: str, withdrawn: bool, by: str, reason: str) -> bool:
    """False if it was so already."""
    with db.write() as connection:
        db.lock(connection, LOCK)
        if changes := (labeler in concerning(connection, ()).withdrawn) != withdrawn:
            record(connection, Event("withdrew" if withdrawn else "restored", labeler, by, reason))
    return changes


def reopen(db: Database, id: str, by: str, reason: str) -> bool:
    """False if it was not settled. The label that settled it stays, as one among the others."""
    with db.write() as connection:
        db.lock(connection, LOCK)
        if settler := concerning(connection, [id]).settled.get(id):
            record(connection, Event("reopened", settler, by, reason, id))
    return bool(settler)
