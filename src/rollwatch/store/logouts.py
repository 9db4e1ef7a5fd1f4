"""Logins that were ended before they expired."""

import time

import sqlalchemy as sa

from rollwatch.store import tables
from rollwatch.store.database import Database

_table = tables.logouts


def add(db: Database, login: str, expires_at: float) -> None:
    with db.write() as connection:
        connection.execute(_table.delete().where(_table.c.expires_at < time.time()))
        db.insert_new(connection, _table, {"login": login, "expires_at": expires_at})


def has(db: Database, login: str) -> bool:
    with db.read() as connection:
        return bool(connection.scalar(sa.select(sa.exists().where(_table.c.login == login))))
