"""Shares the polling of the source among replicas: each poll is claimed by one of them."""

from collections.abc import Callable, Sequence
from typing import Literal

import sqlalchemy as sa

from rollwatch.store import tables
from rollwatch.store.database import Database

TAKE_OVER_SECONDS = 4
Target = Literal["deployment", "watch"]
_TARGETS: dict[Target, tuple[sa.Table, sa.Column[str], sa.ColumnElement[bool]]] = {
    "deployment": (
        tables.deployments,
        tables.deployments.c.id,
        tables.deployments.c.state == "open",
    ),
    "watch": (tables.watches, tables.watches.c.service, sa.true()),
}


def claim(
    db: Database,
    target: Target,
    poller: str,
    now: float,
    most: int,
    next_due: Callable[[int], float],
) -> list[tuple[str, int]]:
    """Takes the polls that are longest overdue, and gives the name and step of each."""
    table, name, active = _TARGETS[target]
    due = sa.select(name, table.c.step_seconds).where(active, table.c.poll_due_at <= now)
    # A replica keeps its own, whose sessions it holds, unless it has fallen behind or died.
    own = sa.func.coalesce(table.c.poller, poller) == poller
    due = due.where(own | (table.c.poll_due_at <= now - TAKE_OVER_SECONDS))
    with db.read() as connection:
        if connection.execute(due.limit(1)).first() is None:
            return []
    free = due.order_by(table.c.poll_due_at).limit(most).with_for_update(skip_locked=True)
    with db.write() as connection:
        found = [(key, step) for key, step in connection.execute(free)]
        for step in {step for _, step in found}:
            alike = table.update().where(name.in_([key for key, its in found if its == step]))
            connection.execute(alike.values(poll_due_at=next_due(step), poller=poller))
    return found


def hasten(db: Database, target: Target, keys: Sequence[str], due: float) -> None:
    """Has polls made by some time. A row that is being written keeps its own."""
    table, name, _ = _TARGETS[target]
    later = sa.select(name).where(name.in_(keys), table.c.poll_due_at > due)
    with db.write() as connection:
        free = connection.scalars(later.with_for_update(skip_locked=True)).all()
        connection.execute(table.update().where(name.in_(free)).values(poll_due_at=due))
