"""A person's word that a revision ships, whatever the verdict. Its rows are the audit trail."""

import time
from dataclasses import dataclass, fields
from typing import Any

import sqlalchemy as sa

from rollwatch.errors import ConflictError, InputError, NotFoundError
from rollwatch.store import deployments, tables
from rollwatch.store.database import Database
from rollwatch.store.deployments import IS_OPEN, RECORDS, Record

USUAL_HOURS, MOST_HOURS = 4.0, 168.0
_table, _column = tables.overrides, tables.deployments.c


@dataclass(frozen=True)
class Override:
    """If someone ended it early, `expires_at` is when."""

    revision: str
    deployment_id: str
    by: str
    reason: str
    at: float
    expires_at: float
    ended_by: str | None = None


_OVERRIDES = sa.select(*(_table.c[each.name] for each in fields(Override)))
_IN_FORCE = _OVERRIDES.where(
    _table.c.revision == sa.bindparam("revision"), _table.c.expires_at > sa.bindparam("now")
)


def revision_of(record: Record) -> str:
    """What the attempts at one revision share. Where none is known, a deployment stands alone."""
    if record.group is not None:
        return f"{record.origin} {record.id.rpartition('/')[0]}"
    if revision := record.scope.get("revision"):
        place = (record.scope.get(key, "") for key in ("cluster", "namespace"))
        return f"revision {'/'.join((*place, ','.join(record.services), revision))}"
    return f"deployment {record.id} {record.start}"


def in_force(connection: sa.Connection, record: Record, now: float) -> dict[str, Any] | None:
    """For a record's `override`."""
    row = connection.execute(_IN_FORCE, {"revision": revision_of(record), "now": now}).first()
    return None if row is None else dict(row._mapping)


def _find(db: Database, id: str) -> Record:
    if (record := deployments.find(db, id)) is None:
        raise NotFoundError(f"there is no deployment {id!r} in the service's database")
    return record


def _end(connection: sa.Connection, record: Record, by: str, now: float) -> int:
    standing = (_table.c.revision == revision_of(record)) & (_table.c.expires_at > now)
    ending = _table.update().where(standing).values(expires_at=now, ended_by=by)
    return int(connection.execute(ending).rowcount)


def _spread(connection: sa.Connection, record: Record, override: Override | None) -> None:
    """Every attempt carries a copy, so that a verdict needs no other read."""
    deployed = tables.deployed_services.c
    alike = sa.select(deployed.deployment_id).where(deployed.service == record.services[0])
    since = IS_OPEN | (_column.opened_at > time.time() - MOST_HOURS * 3600)
    rows = connection.execute(RECORDS.where(_column.id.in_(alike), since))
    others = [one for row in rows if revision_of(one := Record(*row)) == revision_of(record)]
    chosen = _column.id.in_({record.id, *(one.id for one in others)})
    changes = {"override": override and vars(override), "revision": _column.revision + 1}
    connection.execute(tables.deployments.update().where(chosen).values(changes))


def ship(db: Database, id: str, by: str, reason: str, hours: float = USUAL_HOURS) -> Override:
    """Lets a deployment's revision pass. It replaces any override that is in force."""
    if not reason.strip():
        raise InputError("an override needs a reason, which goes in the audit trail")
    if not 0 < hours <= MOST_HOURS:
        raise InputError(f"an override lasts more than 0 and at most {MOST_HOURS:g} hours")
    record, now = _find(db, id), time.time()
    override = Override(revision_of(record), id, by, reason.strip(), now, now + hours * 3600)
    with db.write() as connection:
        db.lock(connection, deployments.OPENINGS_LOCK)
        standing = in_force(connection, record, now)
        # A second click, or a request that was sent again.
        if standing and (standing["by"], standing["reason"]) == (by, override.reason):
            same_length = abs(standing["expires_at"] - standing["at"] - hours * 3600) < 1
            if same_length and now - standing["at"] < 60:
                return Override(**standing)
        _end(connection, record, by, now)
        connection.execute(_table.insert(), vars(override))
        _spread(connection, record, override)
    return override


def end(db: Database, id: str, by: str) -> None:
    """Lets the verdicts on a deployment's revision count again."""
    record = _find(db, id)
    with db.write() as connection:
        db.lock(connection, deployments.OPENINGS_LOCK)
        if not _end(connection, record, by, time.time()):
            raise ConflictError(f"no override is in force for {id!r}")
        _spread(connection, record, None)


def trail(db: Database, limit: int = 100) -> list[Override]:
    """Newest first."""
    with db.read() as connection:
        rows = connection.execute(_OVERRIDES.order_by(_table.c.id.desc()).limit(limit))
        return [Override(*row) for row in rows]
