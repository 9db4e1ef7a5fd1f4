"""Messages that receivers have yet to hear. Each is queued with the change that it tells of."""

from dataclasses import dataclass
from typing import NamedTuple

import sqlalchemy as sa

from rollwatch.store import tables
from rollwatch.store.database import Database

_messages, _receivers = tables.notifications, tables.receivers
_PENDING = _messages.c.done_at.is_(None)


class Queued(NamedTuple):
    key: str
    body: str
    created_at: float


@dataclass(frozen=True)
class Standing:
    """How sending to a receiver has gone. Nothing is tried before `due_at`."""

    name: str
    failures: int = 0
    due_at: float = 0.0
    sent_at: float = 0.0
    problem: str | None = None


def queue(
    db: Database, connection: sa.Connection, receiver: str, key: str, body: str, now: float
) -> None:
    """A key that the receiver has had before is dropped."""
    row = {"receiver": receiver, "key": key, "body": body, "created_at": now}
    db.insert_new(connection, _messages, row)


def standings(db: Database, only_waiting: bool = False) -> list[Standing]:
    with db.read() as connection:
        rows = connection.execute(_receivers.select()).mappings()
        known = {row["name"]: Standing(**row) for row in rows}
        waiting = sa.select(_messages.c.receiver).where(_PENDING).distinct()
        names = connection.scalars(waiting).all() if only_waiting else known
    return [known.get(name) or Standing(name) for name in sorted(names)]


def claim(db: Database, seen: Standing, until: float, most: int) -> list[Queued]:
    """A receiver's oldest messages. No other process gets any of them before `until`."""
    unclaimed = _receivers.update().filter_by(name=seen.name, due_at=seen.due_at)
    oldest = (
        sa.select(*(_messages.c[name] for name in Queued._fields))
        .where(_messages.c.receiver == seen.name, _PENDING)
        .order_by(_messages.c.created_at, _messages.c.key)
    )
    with db.write() as connection:
        db.insert_new(connection, _receivers, vars(seen))
        if not connection.execute(unclaimed.values(due_at=until)).rowcount:
            return []
        return [Queued(*row) for row in connection.execute(oldest.limit(most))]


def settle(db: Database, standing: Standing, done: list[str], now: float) -> None:
    """Ends a claim. The messages in `done` were heard, or given up on."""
    chosen = (_messages.c.receiver == standing.name) & _messages.c.key.in_(done)
    with db.write() as connection:
        db.upsert(connection, _receivers, vars(standing))
        connection.execute(_messages.update().where(chosen).values(done_at=now, body=""))


def forget(db: Database, before: float) -> None:
    with db.read() as connection:
        old = _messages.c.created_at < before
        if connection.execute(sa.select(_messages.c.key).where(old).limit(1)).first() is None:
            return
    with db.write() as connection:
        connection.execute(_messages.delete().where(old))
