"""What was read of services' past, in parts that never change and that deployments share."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple, Self

import sqlalchemy as sa

from rollwatch.core.expected import expected_in, old_name
from rollwatch.core.records import ServiceFrame
from rollwatch.store import history_tables
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record
from rollwatch.store.points import Strip, pack_strips, strips_of, unpack_strips

_histories, _parts, _uses = history_tables.histories, history_tables.parts, history_tables.uses
# Where two overlap, the later reading counts.
_IN_ORDER = _parts.select().order_by(_parts.c.read_at, _parts.c.digest)


class Part(NamedTuple):
    digest: str
    subject: str
    """Stands for the service, its step and all else that decides what the source answers."""
    start: int
    end: int
    read_at: float
    content: bytes

    @classmethod
    def of(cls, subject: str, frame: ServiceFrame, read_at: float) -> Self:
        content, step = pack_strips(strips_of(frame)), frame.step_seconds
        # The same answer an hour later is a part of its own: it shows that its holes are lasting.
        digest = hashlib.sha256(f"{subject} {read_at // 3600:.0f}".encode() + content).hexdigest()
        return cls(
            digest, subject, frame.first_slot * step, frame.end_slot * step, read_at, content
        )


def strips_in(parts: Sequence[Part], owner: str) -> list[Strip]:
    in_order = sorted(parts, key=lambda one: (one.read_at, one.digest))
    return [strip for one in in_order for strip in unpack_strips(one.content, owner)]


def _found(db: Database, *conditions: sa.ColumnElement[bool]) -> list[Part]:
    with db.read() as connection:
        return [Part(*row) for row in connection.execute(_IN_ORDER.where(*conditions))]


def between(db: Database, subject: str, start: int, end: int) -> list[Part]:
    return _found(db, _parts.c.subject == subject, _parts.c.end > start, _parts.c.start < end)


def used_by(db: Database, id: str) -> list[Part]:
    used = sa.select(_uses.c.digest).where(_uses.c.deployment_id == id)
    return _found(db, _parts.c.digest.in_(used))


def put(db: Database, parts: Sequence[Part]) -> None:
    if parts:
        with db.write() as connection:
            for part in sorted(parts):
                db.insert_new(connection, _parts, part._asdict())


def use(connection: sa.Connection, id: str, parts: Sequence[Part]) -> None:
    connection.execute(_uses.delete().where(_uses.c.deployment_id == id))
    if rows := [{"deployment_id": id, "digest": one} for one in {part.digest for part in parts}]:
        connection.execute(_uses.insert(), rows)


def under_old_names(record: Record, history: Sequence[Strip]) -> list[Strip]:
    """A renamed metric goes by its old name, which has the past and the settings."""
    names = expected_in(record.metadata).old_names
    return [strip._replace(metric=old_name(strip.metric, names)) for strip in history]


def of_parts(record: Record, parts: Sequence[Part]) -> list[Strip]:
    return under_old_names(record, strips_in(parts, record.id))


def insert(connection: sa.Connection, id: str, content: bytes) -> None:
    connection.execute(_histories.insert(), {"deployment_id": id, "content": content})


def of(db: Database, record: Record) -> list[Strip]:
    if not record.has_history:
        return []
    if record.history_read_at is not None:
        return of_parts(record, used_by(db, record.id))
    with db.read() as connection:
        blob = connection.scalar(sa.select(_histories.c.content).filter_by(deployment_id=record.id))
    return [] if blob is None else unpack_strips(blob, record.id)


def stored_points(db: Database, record: Record) -> int:
    """About how many values its history has, found without reading them."""
    used = (_parts.c.digest == _uses.c.digest) & (_uses.c.deployment_id == record.id)
    contents = (
        (_histories.c.content, _histories.c.deployment_id == record.id),
        (_parts.c.content, used),
    )
    sizes = (sa.select(sa.func.sum(sa.func.length(one))).where(own) for one, own in contents)
    with db.read() as connection:
        return sum(int(size or 0) for size in connection.scalars(sa.union_all(*sizes))) // 8


def forget_unused(db: Database, before: float) -> None:
    """Parts that no deployment has, and that were read before a time."""
    unused = ~sa.exists().where(_uses.c.digest == _parts.c.digest)
    with db.write() as connection:
        connection.execute(_parts.delete().where(_parts.c.read_at < before, unused))
