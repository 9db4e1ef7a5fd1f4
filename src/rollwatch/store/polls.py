"""Shares the polling of the source among replicas: each poll is claimed by one of them."""

from typing import Literal

import sqlalchemy as sa

from rollwatch.store import tables
from rollwatch.store.database import Database

Target = Literal["deployment", "watch"]
_TARGETS: dict[Target, tuple[sa.Table, sa.Column[str], sa.ColumnElement[bool]]] = {
    "deployment": (
        tables.deployments,
        tables.deployments.c.id,
        tables.deployments.c.state == "open",
    ),
    "watch": (tables.watches, tables.watches.c.service, sa.true()),
}


def due(db: Database, target: Target, now: float) -> list[tuple[str, int]]:
    """The name and step of each that should be polled, longest overdue first."""
    table, name, active = _TARGETS[target]
    query = sa.select(name, table.c.step_seconds).where(active, table.c.poll_due_at <= now)
    with db.read() as connection:
        return [
            (key, step) for key, step in connection.execute(query.order_by(table.c.poll_due_at))
        ]


def claim(db: Database, target: Target, key: str, due_by: float, next_due: float) -> bool:
    """Moves a poll that is due by some time to another, and says whether it was due."""
    table, name, _ = _TARGETS[target]
    statement = table.update().where(name == key, table.c.poll_due_at <= due_by)
    with db.write() as connection:
        return bool(connection.execute(statement.values(poll_due_at=next_due)).rowcount)
