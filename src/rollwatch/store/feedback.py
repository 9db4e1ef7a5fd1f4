"""What people say: labels on deployments, and marks on ranges of a service's time."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Literal

import sqlalchemy as sa

from rollwatch.core.records import Label
from rollwatch.errors import InputError
from rollwatch.store import tables
from rollwatch.store.database import Database

MarkKind = Literal["incident", "false_alarm"]


@dataclass(frozen=True)
class Mark:
    id: int
    service: str
    start: int
    end: int
    kind: MarkKind
    metrics: Sequence[str]
    comment: str
    by: str
    at: float


def put_label(db: Database, deployment_id: str, labeler: str, score: int, by: str) -> None:
    """Replaces that labeler's score. The deployment may be one that only the lake knows."""
    if score not in range(-1, 4):
        raise InputError(f"a label is a whole number from -1 to 3, not {score}")
    label = {"deployment_id": deployment_id, "labeler": labeler, "score": score}
    with db.write() as connection:
        db.upsert(connection, tables.labels, label | {"by": by, "at": time.time()})


def labels(db: Database, deployment_id: str | None = None) -> list[Label]:
    column = tables.labels.c
    query = sa.select(column.deployment_id, column.labeler, column.score)
    if deployment_id is not None:
        query = query.where(column.deployment_id == deployment_id)
    with db.read() as connection:
        return [Label(*row) for row in sorted(map(tuple, connection.execute(query)))]


def add_mark(
    db: Database,
    service: str,
    start: int,
    end: int,
    kind: MarkKind,
    by: str,
    metrics: Sequence[str] = (),
    comment: str = "",
) -> int:
    if end <= start:
        raise InputError("a marked range must end after it starts")
    statement = tables.marks.insert().values(
        service=service,
        start=start,
        end=end,
        kind=kind,
        metrics=list(metrics),
        comment=comment,
        by=by,
        at=time.time(),
    )
    with db.write() as connection:
        return int(connection.execute(statement.returning(tables.marks.c.id)).scalar_one())


def remove_mark(db: Database, id: int, by: str) -> None:
    column = tables.marks.c
    standing = tables.marks.update().where(column.id == id, column.removed_by.is_(None))
    with db.write() as connection:
        connection.execute(standing.values(removed_by=by))


def marks(db: Database, service: str | None = None) -> list[Mark]:
    column = tables.marks.c
    query = sa.select(*(column[each.name] for each in fields(Mark)))
    query = query.where(column.removed_by.is_(None)).order_by(column.start, column.id)
    if service is not None:
        query = query.where(column.service == service)
    with db.read() as connection:
        return [Mark(*row) for row in connection.execute(query)]
