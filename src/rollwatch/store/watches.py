"""Services that the detector watches between deployments, and the alarms that it raised."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import sqlalchemy as sa

from rollwatch.core.records import ServiceFrame
from rollwatch.store import pruning, release_watches, tables
from rollwatch.store.database import Database
from rollwatch.store.points import pack_frame, unpack_frame


@dataclass(frozen=True)
class Watch:
    """Its blocks are the past that the detector adapted to, then the steps scored since."""

    service: str
    source: str
    step_seconds: int
    epoch: str
    """Changes whenever the blocks are folded into a new past."""
    pending: bytes
    """Points of a step that is not complete yet."""
    definitions: Mapping[str, str] = field(default_factory=dict)
    revision: int = 0
    detector_version: str | None = None
    scored_until: int | None = None
    observed: bool = False
    alarming: bool = False
    score: float | None = None
    threshold: float | None = None
    last_point_at: float | None = None
    outage: str | None = None
    poll_due_at: float | None = None
    started_by: str | None = None
    """The token's name."""
    deployment_id: str | None = None
    """The release that it was made for, and ends with. None if a person made it."""


@dataclass(frozen=True)
class Alarm:
    service: str
    start: int
    end: int
    peak: float
    threshold: float
    detector_version: str
    explanation: Mapping[str, Any]

    @property
    def evidence(self) -> list[dict[str, Any]]:
        return list(self.explanation["evidence"])

    @property
    def rule(self) -> str:
        return str(self.explanation["rule"])

    @property
    def sentence(self) -> str:
        return str(self.explanation["sentence"])


_table, _blocks, _alarm = tables.watches, tables.watch_blocks, tables.alarms.c
_WATCHES = sa.select(*(_table.c[each.name] for each in fields(Watch)))


def find(db: Database, service: str) -> Watch | None:
    with db.read() as connection:
        row = connection.execute(_WATCHES.where(_table.c.service == service)).first()
    return None if row is None else Watch(*row)


def watched(db: Database) -> list[str]:
    with db.read() as connection:
        return sorted(connection.scalars(sa.select(_table.c.service)))


def _add_block(connection: sa.Connection, watch: Watch, frame: ServiceFrame) -> None:
    block = {"service": watch.service, "revision": watch.revision, "content": pack_frame(frame)}
    connection.execute(_blocks.insert(), block)


def has_room(db: Database, limit: int, for_person: bool) -> bool:
    with db.read() as connection:
        return _count(connection, for_person) < limit


def _count(connection: sa.Connection, only_peoples: bool) -> int:
    query = sa.select(sa.func.count()).select_from(_table)
    query = query.where(_table.c.deployment_id.is_(None)) if only_peoples else query
    return int(connection.execute(query).scalar_one())


def _make_room(connection: sa.Connection, service: str, limit: int) -> None:
    """For a person's watch. The service's own release gives way, and then the oldest others."""
    release = tables.release_watches.c
    automatic = sa.select(_table.c.service, release.deployment_id).where(
        release.service == _table.c.service, release.deployment_id == _table.c.deployment_id
    )
    for name, id in connection.execute(
        automatic.order_by(_table.c.service != service, release.expires_at)
    ).all():
        if name != service and _count(connection, False) < limit:
            return
        release_watches.drop_own_watch(connection, name, id)


def insert(db: Database, watch: Watch, past: ServiceFrame, limit: int) -> None:
    """Stores a new watch, unless its service has one, there is no room, or its release is over."""
    with db.write() as connection:
        db.lock(connection, release_watches.LOCK)
        if watch.deployment_id is None:
            _make_room(connection, watch.service, limit)
        else:
            release = release_watches.running_on(connection, watch.service)
            if release is None or release.deployment_id != watch.deployment_id:
                return
        if _count(connection, False) < limit and db.insert_new(connection, _table, vars(watch)):
            _add_block(connection, watch, past)


def advance(
    db: Database,
    watch: Watch,
    changes: Mapping[str, Any],
    block: ServiceFrame | None = None,
    raised: Sequence[Alarm] = (),
    also: Callable[[sa.Connection], None] | None = None,
    ends_release: bool = False,
) -> Watch | None:
    """Writes the next revision, or returns None if someone else has. A new epoch drops blocks."""
    changes = {**changes, "revision": watch.revision + 1}
    unchanged = _table.update().filter_by(
        service=watch.service, revision=watch.revision, epoch=watch.epoch
    )
    advanced = replace(watch, **changes)
    with db.write() as connection:
        if ends_release:
            # Before the row, as everywhere, or two transactions could wait for each other.
            db.lock(connection, release_watches.LOCK)
        if not connection.execute(unchanged.values(changes)).rowcount:
            return None
        if advanced.epoch != watch.epoch:
            connection.execute(_blocks.delete().filter_by(service=watch.service))
        if block is not None:
            _add_block(connection, advanced, block)
        for alarm in raised:
            db.upsert(connection, tables.alarms, vars(alarm))
        if also is not None:
            also(connection)
    return advanced


def blocks(db: Database, watch: Watch, after: int = -1) -> list[ServiceFrame]:
    """The blocks written after a revision, up to the watch's own. Empty if its epoch is over."""
    query = sa.select(_blocks.c.content).where(
        _blocks.c.service == watch.service,
        _blocks.c.revision.between(after + 1, watch.revision),
        sa.exists().where(_table.c.service == watch.service, _table.c.epoch == watch.epoch),
    )
    with db.read() as connection:
        blobs = connection.scalars(query.order_by(_blocks.c.revision))
        return [unpack_frame(blob, watch.service) for blob in blobs]


def remove(db: Database, service: str, by: str) -> None:
    """Ends a watch, on record, and with it that of a release. Its alarms stay."""
    with db.write() as connection:
        release_watches.stop(db, connection, service, by)
        pruning.note_removal(connection, f"the watch of {service!r}", by, "it was stopped")
        for table in (_table, _blocks):
            connection.execute(table.delete().filter_by(service=service))


def alarms(
    db: Database, service: str, since: int | None = None, until: int | None = None
) -> list[Alarm]:
    """The alarms that overlap a range of time, oldest first."""
    query = sa.select(*(_alarm[each.name] for each in fields(Alarm))).filter_by(service=service)
    if since is not None:
        query = query.where(_alarm.end > since)
    if until is not None:
        query = query.where(_alarm.start < until)
    with db.read() as connection:
        return [Alarm(*row) for row in connection.execute(query.order_by(_alarm.start))]
