"""Rollbacks that the webhook has yet to hear of. Each is queued with the verdict itself."""

from dataclasses import dataclass

import sqlalchemy as sa

from rollwatch.store import tables
from rollwatch.store.database import Database

_table = tables.announcements


@dataclass(frozen=True)
class Announcement:
    deployment_id: str
    body: str
    attempts: int
    created_at: float
    due_at: float


def queue(connection: sa.Connection, deployment_id: str, body: str, now: float) -> None:
    connection.execute(_table.insert(), vars(Announcement(deployment_id, body, 0, now, now)))


def claim(db: Database, now: float, lease_seconds: float) -> Announcement | None:
    """Takes the one that has been due longest. No other replica gets it while the lease lasts."""
    due = _table.select().where(_table.c.due_at <= now).order_by(_table.c.due_at).limit(1)
    with db.read() as connection:
        row = connection.execute(due).first()
    if row is None:
        return None
    unclaimed = _table.update().where(
        _table.c.deployment_id == row.deployment_id, _table.c.attempts == row.attempts
    )
    leased = unclaimed.values(attempts=row.attempts + 1, due_at=now + lease_seconds)
    with db.write() as connection:
        won = connection.execute(leased.returning(_table)).first()
    return None if won is None else Announcement(**won._mapping)


def postpone(db: Database, deployment_id: str, until: float) -> None:
    with db.write() as connection:
        this = _table.update().where(_table.c.deployment_id == deployment_id)
        connection.execute(this.values(due_at=until))


def remove(db: Database, deployment_id: str) -> None:
    with db.write() as connection:
        connection.execute(_table.delete().where(_table.c.deployment_id == deployment_id))
