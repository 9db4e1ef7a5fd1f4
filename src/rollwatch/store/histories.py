"""Deployments' histories, in parts that they share: as read from a source, or as pushed.

A pushed history also has a row of its own, for what no whole block holds. Its blocks never change,
and go with the last deployment that has them.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import sqlalchemy as sa

from rollwatch.core.expected import expected_in, old_name
from rollwatch.core.records import ServiceFrame
from rollwatch.store import history_tables
from rollwatch.store.database import Database
from rollwatch.store.deployments import OPENINGS_LOCK, Record
from rollwatch.store.history_blocks import Cut, cut, joined
from rollwatch.store.points import Strip, pack_strips, strips_of, unpack_strips

_histories, _parts, _uses = history_tables.histories, history_tables.parts, history_tables.uses
# Where two overlap, the later reading counts.
_IN_ORDER = _parts.select().order_by(_parts.c.read_at, _parts.c.digest)
PUSHED = "pushed"
"""The subject of a pushed history's blocks."""
WAS_READ = _parts.c.subject != PUSHED
_WANTED = _parts.c.digest.in_(sa.bindparam("digests", expanding=True))
_UNUSED = ~sa.exists().where(_uses.c.digest == _parts.c.digest)
_HELD = sa.select(_parts.c.digest).where(_WANTED)
_OWN = sa.select(_histories.c.content).where(_histories.c.deployment_id == sa.bindparam("key"))
_SHARED = sa.select(_parts.c.content).where(
    _parts.c.digest == _uses.c.digest, _uses.c.deployment_id == sa.bindparam("key")
)
_SIZE = sa.select(sa.func.sum(sa.func.length(sa.union_all(_OWN, _SHARED).subquery().c.content)))
# One statement, so that it finds all of a history that is being deleted, or none.
_AS_PUSHED = sa.union_all(
    _OWN.add_columns(sa.true()), _SHARED.where(~WAS_READ).add_columns(sa.false())
)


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


def insert(connection: sa.Connection, id: str, history: Cut) -> None:
    """Stores a pushed history. The caller holds `OPENINGS_LOCK`."""
    own = {"deployment_id": id}
    connection.execute(_histories.insert(), own | {"content": pack_strips(history.rest)})
    if not (digests := [one.digest for one in history.blocks]):
        return
    held = set(connection.scalars(_HELD, {"digests": digests}))
    if new := [
        Part(one.digest, PUSHED, one.start, one.end, 0, pack_strips(one.strips))._asdict()
        for one in history.blocks
        if one.digest not in held
    ]:
        connection.execute(_parts.insert(), new)
    connection.execute(_uses.insert(), [own | {"digest": one} for one in digests])


def _delete_pushed(connection: sa.Connection, id: str) -> None:
    connection.execute(_histories.delete().filter_by(deployment_id=id))
    is_pushed = sa.exists().where(_parts.c.digest == _uses.c.digest, ~WAS_READ)
    ended = _uses.delete().where(_uses.c.deployment_id == id, is_pushed).returning(_uses.c.digest)
    if digests := connection.scalars(ended).all():
        connection.execute(_parts.delete().where(_WANTED, _UNUSED), {"digests": digests})


def delete(connection: sa.Connection, id: str) -> None:
    """With the pushed blocks that no other has. The caller holds `OPENINGS_LOCK`."""
    _delete_pushed(connection, id)
    use(connection, id, ())


def _pushed(connection: sa.Connection, id: str) -> list[Strip]:
    rest, blocks = list[Strip](), list[Strip]()
    for content, is_own in connection.execute(_AS_PUSHED, {"key": id}).all():
        (rest if is_own else blocks).extend(unpack_strips(content, id))
    return joined(rest, blocks)


def of(db: Database, record: Record) -> list[Strip]:
    if not record.has_history:
        return []
    if record.history_read_at is not None:
        return of_parts(record, used_by(db, record.id))
    with db.read() as connection:
        return _pushed(connection, record.id)


def rewrite(
    db: Database, id: str, step: int, change: Callable[[list[Strip]], list[Strip]], dry_run: bool
) -> bool:
    """Whether that changes a pushed history. Others that share its blocks keep them as they are."""
    with db.read() as connection:
        history = _pushed(connection, id)
    if (changes := pack_strips(change(history)) != pack_strips(history)) and not dry_run:
        with db.write(patient=True) as connection:
            db.lock(connection, OPENINGS_LOCK)
            # It may have been pruned or changed since.
            if history := _pushed(connection, id):
                _delete_pushed(connection, id)
                insert(connection, id, cut(change(history), step))
    return changes


def stored_points(db: Database, record: Record) -> int:
    """About how many values its history has, found without reading them."""
    with db.read() as connection:
        return int(connection.scalar(_SIZE, {"key": record.id}) or 0) // 8


def forget_unused(db: Database, before: float) -> None:
    """Parts that no deployment has, and that were read before a time."""
    with db.write() as connection:
        connection.execute(_parts.delete().where(_parts.c.read_at < before, _UNUSED))
