"""The last out-of-fold scores, against which labels are checked."""

import time
from collections.abc import Collection, Mapping
from typing import NamedTuple

import sqlalchemy as sa

from rollwatch.store import tables
from rollwatch.store.database import Database

_table = tables.label_scores


class Scores(NamedTuple):
    odds: Mapping[str, float | None] = {}
    """Log-odds of harm, by the id in the lake. None where no step could be judged."""
    basis: str = ""
    """A digest of all that they were fitted on."""
    at: float | None = None


def keep(db: Database, scores: Scores) -> None:
    """In place of all earlier ones."""
    shared = {"basis": scores.basis, "at": scores.at or time.time()}
    rows = [{"deployment_id": id, "odds": odds} | shared for id, odds in scores.odds.items()]
    with db.write(patient=True) as connection:
        db.lock(connection, "label scores")
        connection.execute(_table.delete())
        if rows:
            connection.execute(_table.insert(), rows)


def latest(db: Database) -> Scores:
    with db.read() as connection:
        rows = connection.execute(_table.select()).all()
    odds = {row.deployment_id: row.odds for row in rows}
    return Scores(odds, rows[0].basis, rows[0].at) if rows else Scores()


def keep_only(db: Database, ids: Collection[str]) -> None:
    if gone := [{"id": id} for id in latest(db).odds if id not in ids]:
        with db.write(patient=True) as connection:
            one = _table.c.deployment_id == sa.bindparam("id")
            connection.execute(_table.delete().where(one), gone)
