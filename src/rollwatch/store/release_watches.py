"""Which release each service is being watched for, and how each of those watches ended.

The points go to the service's row in `watches`: a person's, or else one made for the release.
"""

from dataclasses import dataclass, fields

import sqlalchemy as sa

from rollwatch.core.time import HOUR
from rollwatch.settings import Settings
from rollwatch.store import tables
from rollwatch.store.database import Database
from rollwatch.store.deployments import SAMPLE, Record

LOCK = "watches"
TIME_IS_UP, DID_NOT_STAY = "its time was up", "the release did not stay"


@dataclass(frozen=True)
class ReleaseWatch:
    deployment_id: str
    service: str
    start: int
    end: int
    """Of the rollout. The watch lasts from then to `until`."""
    until: int
    expires_at: float
    """The same by the wall clock, for a service whose points stop coming."""
    polled: bool
    judged_until: int | None = None
    """Where the newest step that could be judged ends."""
    judged_at: float | None = None
    detector_version: str | None = None
    problem: str | None = None
    """Why it could not begin."""
    ending: str | None = None
    """Why it is over. None while it runs."""


_table, _deployment, _watch = tables.release_watches, tables.deployments.c, tables.watches.c
_column = _table.c
_ALL = sa.select(*(_column[one.name] for one in fields(ReleaseWatch))).order_by(_column.service)
IS_RUNNING = _column.ending.is_(None)
_RUNNING = _ALL.where(IS_RUNNING)
_OF_SERVICE = _RUNNING.where(_column.service == sa.bindparam("name"))


def of_service(db: Database, service: str) -> ReleaseWatch | None:
    """The one that is running."""
    with db.read() as connection:
        return running_on(connection, service)


def running_on(connection: sa.Connection, service: str) -> ReleaseWatch | None:
    row = connection.execute(_OF_SERVICE, {"name": service}).first()
    return None if row is None else ReleaseWatch(*row)


def of_deployment(db: Database, id: str) -> list[ReleaseWatch]:
    with db.read() as connection:
        return [ReleaseWatch(*row) for row in connection.execute(_ALL.filter_by(deployment_id=id))]


def deployment_ids(db: Database, now: float) -> set[str]:
    """Of those that are running, and whose time is not up."""
    query = sa.select(_column.deployment_id).where(IS_RUNNING, _column.expires_at >= now)
    with db.read() as connection:
        return set(connection.scalars(query))


def unserved(db: Database) -> list[ReleaseWatch]:
    """Those that are to be polled, and whose service has no watch yet."""
    query = _RUNNING.where(_column.polled, ~sa.exists().where(_watch.service == _column.service))
    with db.read() as connection:
        return [ReleaseWatch(*row) for row in connection.execute(query)]


def drop_own_watch(connection: sa.Connection, service: str, deployment_id: str) -> None:
    """The one that was made for this release. A person's stays."""
    own = tables.watches.delete().filter_by(service=service, deployment_id=deployment_id)
    if connection.execute(own).rowcount:
        connection.execute(tables.watch_blocks.delete().filter_by(service=service))


def end(db: Database, connection: sa.Connection, why: str, *which: sa.ColumnElement[bool]) -> None:
    db.lock(connection, LOCK)
    ending = _table.update().where(IS_RUNNING, *which).values(ending=why)
    ended = connection.execute(ending.returning(_column.service, _column.deployment_id)).all()
    for service, id in ended:
        drop_own_watch(connection, service, id)


def _this(watch: ReleaseWatch) -> sa.ColumnElement[bool]:
    return (_column.deployment_id == watch.deployment_id) & (_column.service == watch.service)


def note(connection: sa.Connection, watch: ReleaseWatch, **changes: object) -> None:
    connection.execute(_table.update().where(_this(watch)).values(changes))


def complete(db: Database, connection: sa.Connection, watch: ReleaseWatch) -> None:
    end(db, connection, TIME_IS_UP, _this(watch))


def stop(db: Database, connection: sa.Connection, service: str, by: str) -> None:
    end(db, connection, f"{by} stopped it", _column.service == service)


def expire(db: Database, before: float) -> None:
    overdue = _column.expires_at < before
    with db.read() as connection:
        found = connection.execute(_RUNNING.where(overdue).limit(1)).first()
    if found is not None:
        with db.write() as connection:
            end(db, connection, TIME_IS_UP, overdue)


def supersede(db: Database, connection: sa.Connection, record: Record) -> None:
    """A deployment has been opened. One that is replayed from before a release ends nothing."""
    if record.origin != SAMPLE:
        earlier = _column.service.in_(record.services), _column.start <= record.begins
        end(db, connection, f"the next release, {record.id}, began", *earlier)


def _stays(record: Record, settings: Settings) -> bool:
    if record.state != "finished" or record.origin == SAMPLE:
        return False
    if record.outcome is None:
        return record.verdict != "rollback" or record.override is not None
    return record.outcome.lower() in {one.lower() for one in settings.labels.bot.good_outcomes}


def _superseded(connection: sa.Connection, record: Record) -> set[str]:
    deployed = tables.deployed_services.c
    later = sa.tuple_(_deployment.begins, _deployment.opened_at) > (record.begins, record.opened_at)
    query = sa.select(deployed.service).join(
        tables.deployments, _deployment.id == deployed.deployment_id
    )
    others = deployed.service.in_(record.services), _deployment.origin != SAMPLE, later
    return set(connection.scalars(query.where(*others)))


def follow(db: Database, connection: sa.Connection, record: Record, settings: Settings) -> None:
    """A deployment has closed, or its outcome has come since."""
    if not _stays(record, settings):
        end(db, connection, DID_NOT_STAY, _column.deployment_id == record.id)
        return
    if not (seconds := round(settings.service.after_release_hours * HOUR)):
        return
    db.lock(connection, LOCK)
    rollout, expires_at = record.as_deployment, (record.closed_at or record.opened_at) + seconds
    when = rollout.start, rollout.end, rollout.end + seconds, expires_at
    for service in sorted(set(record.services) - _superseded(connection, record)):
        if running_on(connection, service) is None:
            watch = ReleaseWatch(record.id, service, *when, record.source != "push")
            db.insert_new(connection, _table, vars(watch))


def forget(connection: sa.Connection, **which: str) -> None:
    """By `service` or by `deployment_id`."""
    gone = _table.delete().filter_by(**which).returning(_column.service, _column.deployment_id)
    for service, id in connection.execute(gone).all():
        drop_own_watch(connection, service, id)
