"""Traces, which never change once stored, and which of them each deployment was opened with."""

import hashlib
import logging
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import sqlalchemy as sa

from rollwatch.core.derived import DERIVED
from rollwatch.core.memory import Trace
from rollwatch.errors import FormatError
from rollwatch.store import tables
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record
from rollwatch.store.points import pack_trace, unpack_trace

log = logging.getLogger(__name__)
LOCK = "memory"
"""For all that writes to the memory. It is taken after any deployment's row, or both would wait."""
_traces, _uses = tables.traces, tables.trace_uses
_CONTENTS = sa.select(_traces.c.digest, _traces.c.deployment_id, _traces.c.content)
_WANTED = _traces.c.digest.in_(sa.bindparam("digests", expanding=True))
_HELD = sa.select(_traces.c.digest).where(_WANTED)
_LOAD = _CONTENTS.where(_WANTED)
_USED = (
    _CONTENTS.add_columns(_uses.c.standing)
    .join_from(_uses, _traces, _traces.c.digest == _uses.c.digest)
    .where(_uses.c.deployment_id == sa.bindparam("key"))
)
_UNUSED = _traces.delete().where(
    ~sa.exists().where(_uses.c.digest == _traces.c.digest),
    ~sa.exists().where(tables.releases.c.digest == _traces.c.digest),
)


# The Python objects of a metric's name, scale and level.
BYTES_PER_METRIC = 300


@dataclass(frozen=True, eq=False)
class Stored(Trace):
    digest: str = ""


def put(db: Database, connection: sa.Connection, traces: Sequence[Trace]) -> list[str]:
    """Stores those that are new, and returns each one's digest. The caller holds `LOCK`."""
    contents = [pack_trace(one) for one in traces]
    digests = [hashlib.sha256(one).hexdigest() for one in contents]
    held = set(connection.scalars(_HELD, {"digests": digests}))
    for trace, digest, content in zip(traces, digests, contents, strict=True):
        if digest not in held:
            about = {"deployment_id": trace.deployment_id, **trace.span._asdict()}
            db.insert_new(connection, _traces, about | {"digest": digest, "content": content})
    return digests


def _readable(digest: str, owner: str, content: bytes) -> Stored | None:
    """Each is unpacked once, since a service's next release meets nearly the same ones."""
    known: tuple[bytes, Stored] | None = DERIVED.get(key := f"trace {digest}")
    if known and known[0] == content:
        return known[1]
    try:
        trace = Stored(**vars(unpack_trace(content, owner)), digest=digest)
    except FormatError as error:
        # One damaged trace must not keep a service from being released.
        log.warning("The memory goes without one release: %s", error)
        return None
    DERIVED.put(key, (content, trace), 2 * len(content) + BYTES_PER_METRIC * len(trace.metrics))
    return trace


def load(db: Database, digests: Collection[str]) -> dict[str, Stored]:
    if not digests:
        return {}
    with db.read() as connection:
        rows = connection.execute(_LOAD, {"digests": list(digests)}).all()
    return {one.digest: one for row in rows if (one := _readable(*row))}


def use(db: Database, connection: sa.Connection, id: str, memory: Sequence[Stored]) -> None:
    """Fixes a deployment's memory, so that no later label or strike changes its verdict."""
    if memory:
        db.lock(connection, LOCK)
        held = set(connection.scalars(_HELD, {"digests": [one.digest for one in memory]}))
        digests = {one: one.digest for one in memory}
        # A trace may have been replaced since it was read.
        if gone := [one for one in memory if one.digest not in held]:
            digests.update(zip(gone, put(db, connection, gone), strict=True))
        rows = [
            {"deployment_id": id, "digest": digest, "standing": one.standing}
            for one, digest in digests.items()
        ]
        connection.execute(_uses.insert(), rows)


def as_memory(record: Record, traces: Iterable[Trace]) -> tuple[Trace, ...]:
    """In the judge's order. A false rollback that was still open counts as having ended."""
    start = max(record.start, record.begins)
    ended = (replace(one, end=start) if one.end > start else one for one in traces)
    return tuple(sorted(ended, key=lambda one: (*one.span, one.deployment_id)))


def used_by(db: Database, record: Record) -> list[Trace]:
    with db.read() as connection:
        rows = connection.execute(_USED, {"key": record.id}).all()
    found = ((_readable(*row), standing) for *row, standing in rows)
    return [replace(trace, standing=standing) for trace, standing in found if trace]


def drop_unused(connection: sa.Connection, digests: Collection[str]) -> None:
    """Of these, the ones that no release has and no deployment. The caller holds `LOCK`."""
    if digests:
        connection.execute(_UNUSED.where(_WANTED), {"digests": list(digests)})


def release(db: Database, connection: sa.Connection, id: str) -> None:
    """For a deployment that will not be judged again."""
    ended = _uses.delete().where(_uses.c.deployment_id == id).returning(_uses.c.digest)
    db.lock(connection, LOCK)
    drop_unused(connection, connection.scalars(ended).all())
