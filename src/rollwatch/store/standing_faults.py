"""The faults that a repeated check keeps finding, so that each spell of one is told of once."""

import time
from collections.abc import Collection

import sqlalchemy as sa

from rollwatch.store import tables
from rollwatch.store.database import Database

_faults = tables.standing_faults


def found(db: Database, scope: str, keys: Collection[str]) -> dict[str, float]:
    """Since when each has stood. Any other fault of the scope is over."""
    now, own = time.time(), _faults.c.scope == scope
    with db.write() as connection:
        db.lock(connection, "standing_faults")
        rows = connection.execute(sa.select(_faults.c.key, _faults.c.since).where(own))
        earlier = {row.key: row.since for row in rows}
        standing = {key: earlier.get(key, now) for key in keys}
        connection.execute(_faults.delete().where(own))
        for key, since in standing.items():
            row = {"scope": scope, "key": key, "since": since, "seen_at": now}
            connection.execute(_faults.insert(), row)
    return standing


def forget(db: Database, before: float) -> None:
    """Those of checks that are no longer made."""
    with db.write() as connection:
        connection.execute(_faults.delete().where(_faults.c.seen_at < before))
