"""Deployments that the service has seen: one row each, beside the blobs of their points.

Every change to what is judged raises the revision, and only from the revision that the writer
read. That is all that replicas need to agree.

A usual step leaves the row alone. It appends its points together with the `MOVING` fields, and the
newest batch outranks an older row. So a query takes those columns from `CURRENT`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from itertools import accumulate, groupby
from typing import Any, Literal

import sqlalchemy as sa

from rollwatch.core.records import Deployment, Metadata
from rollwatch.core.time import WEEK
from rollwatch.store import tables
from rollwatch.store.database import Database
from rollwatch.store.points import Points, unpack_points
from rollwatch.store.prepared import Prepared

State = Literal["open", "finished", "expired"]
VerdictName = Literal["waiting", "healthy", "rollback"]
Told = Literal["pass", "wait", "pause", "rollback", "observed", "overridden", "unknown"]
"""An action. `observed` and `overridden` are a pass in spite of a rollback verdict, and `unknown`
is for a deployment that is older than the timeline."""
PASSES = ("pass", "observed", "overridden")
Stance = Literal["paused", "rollback", "observed", "overridden", "missed"]
"""`missed` is a rollback verdict that closed before its controller was told of it."""
OPENINGS_LOCK = "openings"
PORTION_BYTES = 8_000_000
SAMPLE = "sample"
"""The origin of a made-up deployment, which nobody is told of and no model learns from."""

MOST_LAUNCHES = 50
MOVING = frozenset(
    ("end", "steps", "score", "reason", "last_point_at", "polled_at", "touched_at", "unchecked")
)


@dataclass(frozen=True)
class Record:
    """A deployment, and the verdict as its points left it. Staleness is applied on reading."""

    id: str
    services: Sequence[str]
    start: int
    begins: int
    """`start`, moved onto the grid of `step_seconds`."""
    end: int
    """Where the newest step ends."""
    step_seconds: int
    opened_at: float
    touched_at: float
    metadata: Metadata = field(default_factory=dict)
    scope: Mapping[str, str] = field(default_factory=dict)
    definitions: Mapping[str, str] = field(default_factory=dict)
    origin: str = "api"
    group: str | None = None
    source: str = "push"
    """`push`, or the name of the metrics source that is polled."""
    has_history: bool = True
    revision: int = 0
    state: State = "open"
    outcome: str | None = None
    model_version: str | None = None
    notice: str | None = None
    """Why the champion does not judge it."""
    verdict: VerdictName = "waiting"
    score: float = 0.0
    threshold: float = 1.0
    steps: int = 0
    reason: str = ""
    explanation: Mapping[str, Any] = field(default_factory=dict)
    decided_at: int | None = None
    acted: bool = False
    """Whether someone may have obeyed the rollback verdict."""
    outage: str | None = None
    last_point_at: float | None = None
    waiting_since: float | None = None
    resumed_at: float | None = None
    polled_at: float | None = None
    poll_due_at: float | None = None
    closed_at: float | None = None
    ingested_at: float | None = None
    pruned_at: float | None = None
    override: Mapping[str, Any] | None = None
    """Who let its revision ship anyway, why, and until when."""
    surroundings: Mapping[str, Any] | None = None
    """What the metrics source last showed of its callers and dependencies."""
    lagging: bool | None = None
    """Whether it is to be judged again, for a dependency's data, an answer or new settings."""
    answered: int | None = None
    """The number of the newest answer about a metric that counts for it."""
    bad_query: bool | None = None
    """Whether `outage` is a query's fault, which no waiting will mend."""
    history_read_at: float | None = None
    """When the history that it has from the source was read."""
    opened_by: str | None = None
    """The token's name. So are those of whoever pushed points, and whoever finished it."""
    fed_by: Sequence[str] | None = None
    finished_by: str | None = None
    lake_id: str | None = None
    """Its id in the lake, where another rollout had this one."""
    told: Told | None = None
    """Its controller's last answer. As in the timeline, but a step need read nothing for it."""
    stance: Stance | None = None
    """What comes of a rollback verdict or a pause. People get a message when this changes."""
    unchecked: bool | None = None
    """Whether the checks in `explanation` are of an earlier step. They name the same series."""

    def changed(self, changes: Mapping[str, Any]) -> "Record":
        """`dataclasses.replace` at a tenth of its cost, which every step pays."""
        copy = object.__new__(Record)
        vars(copy).update(vars(self), **changes)
        return copy

    @property
    def as_deployment(self) -> Deployment:
        """On its own grid, as the lake is given it."""
        end = max(self.end, self.begins)
        return Deployment(self.id, tuple(self.services), self.begins, end, metadata=self.metadata)

    @property
    def in_outage(self) -> bool:
        return self.state == "open" and self.outage is not None and not self.bad_query

    def overridden(self, now: float) -> bool:
        return self.override is not None and now < self.override["expires_at"]

    @property
    def outcome_for_training(self) -> str | None:
        """The outcome as the bot may read it: rollwatch must not learn from its own verdicts."""
        if self.acted and self.outcome != "succeeded":
            return "rolled_back_by_rollwatch"
        return "unknown" if self.state == "expired" else self.outcome


_table, _batches = tables.deployments, tables.batches
_column = _table.c


def _later(time: sa.ColumnElement[Any]) -> sa.ColumnElement[Any]:
    """Readers touch the row and raise no revision, so its `touched_at` may be the later one."""
    return sa.case((time > _column.touched_at, time), else_=_column.touched_at)


def _current(name: str) -> sa.ColumnElement[Any]:
    batch = _batches.c
    newer = (batch.deployment_id == _column.id) & (batch.revision > _column.revision)
    newest = sa.select(batch[name]).where(newer).order_by(batch.revision.desc()).limit(1)
    value = newest.correlate(_table).scalar_subquery()
    return _later(value) if name == "touched_at" else sa.func.coalesce(value, _column[name])


CURRENT = {name: _current(name) for name in (*sorted(MOVING), "revision")}
RECORDS = sa.select(*(CURRENT.get(one.name, _column[one.name]) for one in fields(Record)))
IS_OPEN = _column.state == "open"
# Not "other than open", which could not use the index.
IS_CLOSED = _column.state.in_(("finished", "expired"))
_KEYED = _column.id == sa.bindparam("key")
_FIND = RECORDS.where(_KEYED)
_ADVANCE = (
    _table.update()
    .where(_KEYED)
    .values(touched_at=_later(sa.bindparam("touched", type_=sa.Double)))
)
_NAMED = _column.id.in_(sa.bindparam("ids", expanding=True))
_FIND_ALL = RECORDS.where(_NAMED)
# An id can be used again after pruning.
_REVISIONS = sa.select(_column.id, _column.opened_at, CURRENT["revision"])
# Rows are locked in one order everywhere, so that no two transactions deadlock.
_LOCK = sa.select(_column.id).order_by(_column.opened_at).with_for_update()
_LOCK_ALL, _REVISIONS_OF_ALL = _LOCK.where(_NAMED), _REVISIONS.where(_NAMED)
_LOCK_ONE, _REVISION_OF_ONE = Prepared(_LOCK.where(_KEYED)), Prepared(_REVISIONS.where(_KEYED))
OF_SERVICES = tables.deployed_services.c.service.in_(sa.bindparam("services", expanding=True))
_LAUNCHES = (
    sa.select(_column.begins)
    .join(tables.deployed_services, tables.deployed_services.c.deployment_id == _column.id)
    .where(OF_SERVICES, _column.opened_at < sa.bindparam("opened"))
    .where(_column.begins.between(sa.bindparam("since"), sa.bindparam("until")))
    .order_by(_column.opened_at.desc())
    .limit(MOST_LAUNCHES)
)
_ADD_BATCH = Prepared(_batches.insert())
_COUNT_OPEN = sa.select(sa.func.count()).where(IS_OPEN)


def records(db: Database, query: sa.Select[*tuple[Any, ...]]) -> list[Record]:
    """Runs `RECORDS`, narrowed by the caller."""
    with db.read() as connection:
        return [Record(*row) for row in connection.execute(query)]


def find(db: Database, id: str) -> Record | None:
    with db.read() as connection:
        row = connection.execute(_FIND, {"key": id}).first()
    return None if row is None else Record(*row)


def find_all(db: Database, ids: Sequence[str]) -> dict[str, Record]:
    with db.read() as connection:
        return {row.id: Record(*row) for row in connection.execute(_FIND_ALL, {"ids": ids})}


def existing(db: Database, ids: Sequence[str]) -> set[str]:
    with db.read() as connection:
        return set(connection.scalars(sa.select(_column.id).where(_column.id.in_(ids))))


def in_group(db: Database, group: str) -> list[Record]:
    """The attempts of one rollout, newest first."""
    return records(db, RECORDS.where(_column["group"] == group).order_by(_column.opened_at.desc()))


def launches(db: Database, record: Record, step_seconds: int) -> tuple[int, ...]:
    """The slots at which the last deployments of the same services began, in the week before."""
    asked = {"services": record.services, "opened": record.opened_at, "until": record.begins - 1}
    with db.read() as connection:
        found = connection.scalars(_LAUNCHES, asked | {"since": record.begins - WEEK})
        return tuple(begins // step_seconds for begins in found)


def starts(db: Database, service: str, since: int) -> list[int]:
    """When each deployment of a service began, from a time on."""
    deployed = tables.deployed_services
    query = sa.select(_column.begins).join(deployed, deployed.c.deployment_id == _column.id)
    query = query.where(deployed.c.service == service, _column.begins >= since)
    with db.read() as connection:
        return list(connection.scalars(query))


def listing(
    db: Database,
    *,
    service: str | None = None,
    state: str | None = None,
    opened_by: str | None = None,
    since: float | None = None,
    until: float | None = None,
    limit: int | None = 100,
    offset: int = 0,
) -> list[Record]:
    """Newest first. `since` and `until` bound the opening."""
    deployed = tables.deployed_services.c
    of_service = sa.exists().where(deployed.deployment_id == _column.id)
    query = RECORDS
    if service is not None:
        query = query.where(of_service.where(deployed.service == service))
    if state is not None:
        query = query.where(_column.state == state)
    if opened_by is not None:
        query = query.where(_column.opened_by == opened_by)
    if since is not None:
        query = query.where(_column.opened_at >= since)
    if until is not None:
        query = query.where(_column.opened_at < until)
    newest_first = query.order_by(_column.opened_at.desc(), _column.id)
    return records(db, newest_first.limit(limit).offset(offset))


def count_open(connection: sa.Connection) -> int:
    return int(connection.execute(_COUNT_OPEN).scalar_one())


def invalidate(connection: sa.Connection, chosen: sa.ColumnElement[bool]) -> None:
    """Raises their revisions, so that no replica goes on from what it has cached."""
    connection.execute(_LOCK.where(chosen)).close()
    raised = CURRENT | {"revision": CURRENT["revision"] + 1}
    connection.execute(_table.update().where(chosen).values(raised))


def invalidate_open(connection: sa.Connection) -> None:
    invalidate(connection, IS_OPEN)


def reconsider_open(db: Database) -> None:
    """Has every open deployment judged again, but for those whose rollback is final."""
    with db.write() as connection:
        invalidate_open(connection)
        undecided = _table.update().where(IS_OPEN, _column.verdict != "rollback")
        connection.execute(undecided.values(lagging=True))


def open_ids(db: Database) -> set[str]:
    with db.read() as connection:
        return set(connection.scalars(sa.select(_column.id).where(IS_OPEN)))


def insert(db: Database, connection: sa.Connection, record: Record) -> bool:
    """Stores a new deployment. False if its id is taken."""
    if not db.insert_new(connection, _table, vars(record)):
        return False
    deployed = [{"deployment_id": record.id, "service": name} for name in record.services]
    connection.execute(tables.deployed_services.insert(), deployed)
    return True


def hold(db: Database, connection: sa.Connection, read: Sequence[Record]) -> list[bool]:
    """Whether each record is still the stored one. If so, it stays so until the commit."""
    # Locking comes apart: a statement that waits for a row misses what is appended meanwhile.
    if len(read) == 1:
        if not db.is_sqlite:
            _LOCK_ONE(connection, {"key": read[0].id})
        stored = set(_REVISION_OF_ONE(connection, {"key": read[0].id}))
    else:
        named = {"ids": [one.id for one in read]}
        if not db.is_sqlite:
            connection.execute(_LOCK_ALL, named).close()
        stored = set(map(tuple, connection.execute(_REVISIONS_OF_ALL, named).all()))
    return [(one.id, one.opened_at, one.revision) in stored for one in read]


def advance(connection: sa.Connection, record: Record, changes: Mapping[str, Any]) -> Record:
    """Writes the next revision into the row, which the caller holds or has just inserted."""
    values = {name: getattr(record, name) for name in MOVING}
    values.update(changes, revision=record.revision + 1)
    written, touched = record.changed(values), values.pop("touched_at")
    connection.execute(_ADVANCE, values | {"key": record.id, "touched": touched})
    return written


def append(connection: sa.Connection, batches: Sequence[tuple[Record, bytes]]) -> None:
    """Adds packed points, each with the record that they lead to. The caller holds the rows."""
    rows = [
        {name: getattr(one, name) for name in CURRENT} | {"deployment_id": one.id, "content": blob}
        for one, blob in batches
    ]
    if rows:
        _ADD_BATCH(connection, *rows)


def touch(db: Database, id: str, now: float) -> None:
    """Notes that someone still cares about a deployment, which keeps it from expiring."""
    with db.write() as connection:
        connection.execute(_table.update().where(_column.id == id).values(touched_at=now))


def stored_points(db: Database, record: Record) -> int:
    """About how many values its points have, found without reading them."""
    size = sa.select(sa.func.sum(sa.func.length(_batches.c.content)))
    with db.read() as connection:
        return int(connection.scalar(size.filter_by(deployment_id=record.id)) or 0) // 8


def points(db: Database, record: Record, after: int = 0) -> Iterator[Points]:
    """The points written after revision `after`, up to the record's own, oldest write first.

    They come in portions, since corrections can add up to far more than the deployment holds.
    """
    revision, content = _batches.c.revision, _batches.c.content
    own = _batches.c.deployment_id == record.id, revision.between(after + 1, record.revision)
    sizes = sa.select(revision, sa.func.length(content)).where(*own).order_by(revision)
    with db.read() as connection:
        found = connection.execute(sizes).all()
    totals = zip(accumulate(size for _, size in found), (at for at, _ in found), strict=True)
    for _, portion in groupby(totals, lambda pair: pair[0] // PORTION_BYTES):
        revisions = [at for _, at in portion]
        query = sa.select(content).where(*own, revision.between(revisions[0], revisions[-1]))
        with db.read() as connection:
            blobs = connection.scalars(query.order_by(revision)).all()
        yield Points.joined([unpack_points(blob, record.id) for blob in blobs])


def lagging(db: Database) -> list[str]:
    with db.read() as connection:
        return list(connection.scalars(sa.select(_column.id).where(IS_OPEN, _column.lagging)))


def unsettled(db: Database, since: float) -> list[Record]:
    """The open deployments whose stance can change with no new point.

    They have one, or may have been `waiting` since a time.
    """
    heard = sa.func.coalesce(_column.waiting_since, CURRENT["last_point_at"], _column.opened_at)
    return records(db, RECORDS.where(IS_OPEN, _column.stance.is_not(None) | (heard < since)))


def abandoned(db: Database, before: float, limit: int) -> list[Record]:
    return records(db, RECORDS.where(IS_OPEN, CURRENT["touched_at"] < before).limit(limit))
