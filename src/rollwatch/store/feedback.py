"""What people say: labels on deployments, and marks on ranges of a service's time."""

import time
from collections.abc import Collection, Sequence
from dataclasses import fields, replace

import sqlalchemy as sa

from rollwatch.core.marks import Mark, MarkKind, in_force, layered
from rollwatch.core.records import Incident, Label
from rollwatch.errors import InputError, NotFoundError, StaleError
from rollwatch.store import moderation, tables, timeline
from rollwatch.store.database import Database

_mark = tables.marks.c
_MARKS = sa.select(*(_mark[each.name] for each in fields(Mark))).where(_mark.removed_by.is_(None))
_MARKS_SINCE = _MARKS.where(
    _mark.service.in_(sa.bindparam("services", expanding=True)), _mark.end > sa.bindparam("since")
)


def _note(connection: sa.Connection, id: str, labeler: str, score: int | None, by: str) -> None:
    entry = timeline.Entry(time.time(), "label", by, {"labeler": labeler, "score": score})
    timeline.add_label(connection, id, entry)


def _put(db: Database, connection: sa.Connection, label: Label, by: str) -> None:
    if label.score not in range(-1, 4):
        raise InputError(f"a label is a whole number from -1 to 3, not {label.score}")
    whose = {"deployment_id": label.deployment_id, "labeler": label.labeler}
    if connection.scalar(sa.select(tables.labels.c.score).filter_by(**whose)) != label.score:
        _note(connection, label.deployment_id, label.labeler, label.score, by)
    db.upsert(connection, tables.labels, vars(label) | {"by": by, "at": time.time()})
    connection.execute(tables.removed_labels.delete().filter_by(**whose))


def _remove(db: Database, connection: sa.Connection, id: str, labeler: str, by: str) -> None:
    whose = {"deployment_id": id, "labeler": labeler}
    if connection.execute(tables.labels.delete().filter_by(**whose)).rowcount:
        db.upsert(connection, tables.removed_labels, whose | {"by": by, "at": time.time()})
        _unsettle(connection, id, labeler, by, "the label that settled it was removed")
        _note(connection, id, labeler, None, by)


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
    """Lays it over the others. Saying again what still stands changes nothing."""
    if end <= start:
        raise InputError("a marked range must end after it starts")
    said = Mark(0, service, start, end, kind, list(metrics), comment, by, time.time())
    with db.write() as connection:
        db.lock(connection, "marks")
        for layer in layered(_marks_since(connection, [service], start)):
            if not layer.beneath and replace(layer.mark, id=0, at=said.at) == said:
                return layer.mark.id
        row = {name: value for name, value in vars(said).items() if name != "id"}
        return int(connection.execute(tables.marks.insert().returning(_mark.id), row).scalar_one())


def remove_mark(db: Database, id: int, by: str) -> None:
    """What lay beneath it counts again."""
    with db.write() as connection:
        db.lock(connection, "marks")
        row = connection.execute(sa.select(_mark.removed_by).filter_by(id=id)).first()
        if row is None:
            raise NotFoundError("there is no such mark any more")
        if row.removed_by is not None:
            raise StaleError(f"{row.removed_by} had removed that mark already")
        connection.execute(tables.marks.update().filter_by(id=id).values(removed_by=by))


def _marks_since(connection: sa.Connection, services: Collection[str], since: int) -> list[Mark]:
    asked = {"services": list(services), "since": since}
    return [Mark(*row) for row in connection.execute(_MARKS_SINCE, asked)]


def ranges_since(
    connection: sa.Connection, kind: MarkKind, services: Collection[str], since: int
) -> list[Mark]:
    """The parts of marks that count, and end after a time."""
    parts = in_force(_marks_since(connection, services, since))
    return [one for one in parts if one.kind == kind and one.end > since]


def incidents_since(
    connection: sa.Connection, services: Collection[str], since: int
) -> list[Incident]:
    marked = ranges_since(connection, "incident", services, since)
    return [Incident(one.service, one.start, one.end) for one in marked]


def whole_marks(db: Database, service: str | None = None) -> list[Mark]:
    """As they were given, whether newer ones cover them or not."""
    query = _MARKS if service is None else _MARKS.filter_by(service=service)
    with db.read() as connection:
        return [Mark(*row) for row in connection.execute(query.order_by(_mark.id))]


def marks(db: Database, service: str | None = None) -> list[Mark]:
    """The parts that count."""
    return in_force(whole_marks(db, service))
