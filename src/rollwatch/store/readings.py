"""What the daily checks on the champion have measured."""

from dataclasses import dataclass, fields

import sqlalchemy as sa

from rollwatch.store import tables
from rollwatch.store.database import Database

_table = tables.readings


@dataclass(frozen=True)
class Reading:
    value: float
    limit: float
    past_limit: bool
    sentence: str


def put(db: Database, name: str, until: int, reading: Reading) -> None:
    with db.write() as connection:
        db.upsert(connection, _table, {"name": name, "until": until, **vars(reading)})


def latest(db: Database, name: str, limit: int) -> list[tuple[int, Reading]]:
    """With the time up to which each looked, oldest first."""
    query = sa.select(_table.c.until, *(_table.c[each.name] for each in fields(Reading)))
    newest = query.where(_table.c.name == name).order_by(_table.c.until.desc()).limit(limit)
    with db.read() as connection:
        return [(until, Reading(*rest)) for until, *rest in connection.execute(newest)][::-1]
