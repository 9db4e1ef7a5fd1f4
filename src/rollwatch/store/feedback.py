"""What people say: labels on deployments, and marks on ranges of a service's time."""

import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

import sqlalchemy as sa

from rollwatch.core.records import Incident, Label
from rollwatch.errors import InputError
from rollwatch.store import moderation, tables
from rollwatch.store.database import Database

MarkKind = Literal["incident", "false_alarm"]
_mark = tables.marks.c
_INCIDENTS = (
    sa.select(_mark.service, _mark.start, _mark.end)
    .where(_mark.service.in_(sa.bindparam("services", expanding=True)))
    .where(_mark.end > sa.bindparam("since"), _mark.kind == "incident", _mark.removed_by.is_(None))
)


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


def _put(db: Database, connection: sa.Connection, label: Label, by: str) -> None:
    if label.score not in range(-1, 4):
        raise InputError(f"a label is a whole number from -1 to 3, not {label.score}")
    whose = {"deployment_id": label.deployment_id, "labeler": label.labeler}
    db.upsert(connection, tables.labels, vars(label) | {"by": by, "at": time.time()})
    connection.execute(tables.removed_labels.delete().filter_by(**whose))


def _remove(db: Database, connection: sa.Connection, id: str, labeler: str, by: str) -> None:
    whose = {"deployment_id": id, "labeler": labeler}
    if connection.execute(tables.labels.delete().filter_by(**whose)).rowcount:
        db.upsert(connection, tables.removed_labels, whose | {"by": by, "at": time.time()})
        _unsettle(connection, id, labeler, by, "the label that settled it was removed")


def _unsettle(connection: sa.Connection, id: str, labeler: str, by: str, reason: str) -> None:
    if moderation.concerning(connection, [id]).settled.get(id) == labeler:
        moderation.record(connection, moderation.Event("reopened", labeler, by, reason, id))


def put_label(
    db: Database, deployment_id: str, labeler: str, score: int, by: str, alias: str | None = None
) -> None:
    """Replaces that labeler's score, also one that they gave as `alias`.

    The deployment may be one that only the lake knows.
    """
    column, whose = tables.labels.c, {"deployment_id": deployment_id, "labeler": labeler}
    with db.write() as connection:
        db.lock(connection, moderation.LOCK)
        if connection.scalar(sa.select(column.score).filter_by(**whose)) != score:
            _unsettle(connection, deployment_id, labeler, by, "the label that settled it changed")
        if alias and alias != labeler:
            _remove(db, connection, deployment_id, alias, by)
        _put(db, connection, Label(deployment_id, labeler, score), by)


def settle(db: Database, label: Label, reason: str) -> None:
    """Gives a label that overrules all others on its deployment, later ones too."""
    name, id = label.labeler, label.deployment_id
    with db.write() as connection:
        db.lock(connection, moderation.LOCK)
        _put(db, connection, label, name)
        event = moderation.Event("settled", name, name, reason, id, label.score)
        moderation.record(connection, event)


def remove_label(db: Database, deployment_id: str, labeler: str, by: str) -> None:
    """Takes back a label that was given here. The next ingest takes it out of the lake."""
    with db.write() as connection:
        db.lock(connection, moderation.LOCK)
        _remove(db, connection, deployment_id, labeler, by)


def removed_labels(db: Database) -> set[tuple[str, str]]:
    """Each as a deployment and a labeler."""
    column = tables.removed_labels.c
    with db.read() as connection:
        return {
            (id, labeler)
            for id, labeler in connection.execute(sa.select(column.deployment_id, column.labeler))
        }


def given_labels(db: Database, deployment_id: str | None = None) -> list[Label]:
    """All that were given here, whether they count or not."""
    column = tables.labels.c
    query = sa.select(column.deployment_id, column.labeler, column.score, column.at)
    if deployment_id is not None:
        query = query.where(column.deployment_id == deployment_id)
    with db.read() as connection:
        return [Label(*row) for row in sorted(map(tuple, connection.execute(query)))]


def labels(db: Database, deployment_id: str | None = None) -> list[Label]:
    """Those that were given here, and count."""
    return list(moderation.in_force(db).counted(given_labels(db, deployment_id)))


def label_authors(db: Database, deployment_id: str) -> dict[str, str]:
    """By labeler, who sent their label: the token, where the service has any."""
    column = tables.labels.c
    query = sa.select(column.labeler, column.by).filter_by(deployment_id=deployment_id)
    with db.read() as connection:
        return {row.labeler: row.by for row in connection.execute(query)}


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
    """The newest word on a time stands. Saying the same again changes nothing."""
    if end <= start:
        raise InputError("a marked range must end after it starts")
    column, said = tables.marks.c, {"service": service, "kind": kind, "comment": comment, "by": by}
    mark = said | {"start": start, "end": end, "metrics": list(metrics)}
    overlapping = tables.marks.select().where(
        column.service == service,
        column.removed_by.is_(None),
        column.start < end,
        column.end > start,
    )
    with db.write() as connection:
        db.lock(connection, "marks")
        for old in connection.execute(overlapping).mappings().all():
            if all(old[key] == value for key, value in mark.items()):
                return int(old["id"])
            if old["kind"] != kind or (old["start"], old["end"]) == (start, end):
                _cut_out(connection, dict(old), start, end, by)
        adding = tables.marks.insert().values(**mark, at=time.time())
        return int(connection.execute(adding.returning(column.id)).scalar_one())


def _cut_out(
    connection: sa.Connection, mark: dict[str, Any], start: int, end: int, by: str
) -> None:
    this = tables.marks.c.id == mark.pop("id")
    connection.execute(tables.marks.update().where(this).values(removed_by=by))
    for first, last in ((mark["start"], start), (end, mark["end"])):
        if first < last:
            connection.execute(tables.marks.insert(), mark | {"start": first, "end": last})


def remove_mark(db: Database, id: int, by: str) -> None:
    column = tables.marks.c
    standing = tables.marks.update().where(column.id == id, column.removed_by.is_(None))
    with db.write() as connection:
        connection.execute(standing.values(removed_by=by))


def incidents_since(
    connection: sa.Connection, services: Collection[str], since: int
) -> list[Incident]:
    asked = {"services": list(services), "since": since}
    return [Incident(*row) for row in connection.execute(_INCIDENTS, asked)]


def marks(db: Database, service: str | None = None) -> list[Mark]:
    column = tables.marks.c
    query = sa.select(*(column[each.name] for each in fields(Mark)))
    query = query.where(column.removed_by.is_(None)).order_by(column.start, column.id)
    if service is not None:
        query = query.where(column.service == service)
    with db.read() as connection:
        return [Mark(*row) for row in connection.execute(query)]
