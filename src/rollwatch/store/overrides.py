"""A person's word that a revision ships, whatever the verdict. Its rows are the audit trail.

Where a retry cannot be known by its revision, the override goes to the next rollout in that place.
"""

import time
from collections.abc import Collection
from dataclasses import dataclass, fields
from typing import Any

import sqlalchemy as sa

from rollwatch.core.outcomes import failure_in
from rollwatch.core.time import minute
from rollwatch.errors import InputError, NotFoundError, StaleError
from rollwatch.store import deployments, feedback, tables, timeline
from rollwatch.store.database import Database
from rollwatch.store.deployments import IS_OPEN, PASSES, RECORDS, Record
from rollwatch.store.timeline import Entry

USUAL_HOURS, MOST_HOURS = 4.0, 168.0
NAMED_REVISION = "named_revision"
"""The key in a Flagger attempt's scope, if its revision is the user's and not a checksum."""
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
    labeler: str | None = None
    """Who called the deployment normal along with it."""
    retry_place: str | None = None
    """Where it awaits a retry. That one's id and revision follow, once it has come."""
    retry_id: str | None = None
    retry_revision: str | None = None


_OVERRIDES = sa.select(*(_table.c[each.name] for each in fields(Override)))
_STANDING = _table.c.expires_at > sa.bindparam("now")
_COVERS = _STANDING & sa.or_(
    _table.c.revision == sa.bindparam("key"), _table.c.retry_revision == sa.bindparam("key")
)
_IN_FORCE = _OVERRIDES.where(_COVERS).order_by(_table.c.expires_at.desc())
_AWAITING = _STANDING & (_table.c.retry_place == sa.bindparam("place"))


def revision_of(record: Record) -> str:
    """What the attempts at one revision share. Where none is known, a deployment stands alone."""
    if record.group is not None:
        return f"{record.origin} {record.id.rpartition('/')[0]}"
    if revision := record.scope.get("revision"):
        return f"revision {_services_of(record)}/{revision}"
    return f"deployment {record.id} {record.start}"


def _services_of(record: Record) -> str:
    place = (record.scope.get(key, "") for key in ("cluster", "namespace"))
    return "/".join((*place, ",".join(record.services)))


def _place_of(record: Record) -> str:
    """What a rollout and its retry share in any case. Another commit is another release."""
    return f"{record.origin} {record.group or _services_of(record)} {record.metadata.get('commit')}"


def keeps_revision(record: Record) -> bool:
    """Whether a retry would have the same one. Flagger's checksum changes with a restart."""
    if record.origin == "flagger":
        return NAMED_REVISION in record.scope
    return record.group is not None or bool(record.scope.get("revision"))


def needs_retry(connection: sa.Connection, record: Record) -> bool:
    """Whether the attempt may have failed to ship. If not, what follows it is another release."""
    if record.outcome == "succeeded":
        return False
    if record.told not in PASSES or failure_in(record.outcome or ""):
        return True
    entries = timeline.read(connection, record.id, 0)
    return timeline.last(entries, "told", told="rollback") is not None


def in_force(connection: sa.Connection, record: Record, now: float) -> Override | None:
    row = connection.execute(_IN_FORCE, {"key": revision_of(record), "now": now}).first()
    return None if row is None else Override(*row)


def _records(connection: sa.Connection, *where: sa.ColumnElement[bool]) -> list[Record]:
    query = RECORDS.where(*where).order_by(_column.opened_at)
    return [Record(*row) for row in connection.execute(query)]


def _find(connection: sa.Connection, id: str) -> Record:
    if not (found := _records(connection, _column.id == id)):
        raise NotFoundError(f"there is no deployment {id!r} in the service's database")
    return found[0]


def _hand_on(connection: sa.Connection, record: Record, now: float) -> Record:
    """Gives an attempt a copy of the override that covers it, so that a verdict reads no other."""
    override = in_force(connection, record, now)
    copy = override and vars(override)
    deployments.invalidate(connection, row := _column.id == record.id)
    connection.execute(tables.deployments.update().where(row).values(override=copy))
    if override:
        said = {"reason": override.reason, "until": override.expires_at}
        entry = Entry(now, "override", override.by, said | {"on": override.deployment_id})
        timeline.add(connection, [(record.id, entry)])
    return record.changed({"override": copy, "revision": record.revision + 1})


def inherit(connection: sa.Connection, record: Record) -> Record:
    """For a deployment that has just been stored, under the lock on openings."""
    asked: dict[str, Any] = {"place": _place_of(record), "now": record.opened_at}
    for id in connection.scalars(sa.select(_table.c.deployment_id).where(_AWAITING), asked).all():
        earlier = _records(connection, _column.id == id)
        is_retry = any(needs_retry(connection, one) for one in earlier)
        taken = {"retry_id": record.id, "retry_revision": revision_of(record)} if is_retry else {}
        connection.execute(
            _table.update().where(_AWAITING).values(retry_place=None, **taken), asked
        )
    if in_force(connection, record, record.opened_at) is None:
        return record
    return _hand_on(connection, record, record.opened_at)


def _end(connection: sa.Connection, record: Record, by: str, now: float) -> set[str]:
    """Returns the revisions that were covered."""
    ending = _table.update().where(_COVERS).values(expires_at=now, ended_by=by)
    ended = ending.returning(_table.c.revision, _table.c.retry_revision)
    rows = connection.execute(ended, {"key": revision_of(record), "now": now})
    return {revision for row in rows for revision in row if revision}


def _spread(
    connection: sa.Connection, record: Record, revisions: Collection[str], by: str, now: float
) -> None:
    deployed = tables.deployed_services.c
    alike = sa.select(deployed.deployment_id).where(deployed.service == record.services[0])
    copy = _column.override["expires_at"].as_float()
    lately = IS_OPEN | (_column.opened_at > now - MOST_HOURS * 3600) | (copy > now)
    for one in _records(connection, _column.id.in_(alike), lately | (_column.id == record.id)):
        if revision_of(one) in revisions and not _hand_on(connection, one, now).override:
            timeline.add(connection, [(one.id, Entry(now, "override_ended", by))])


def _check_unchanged(standing: Override | None, seen: float | None) -> None:
    if standing and seen is not None and standing.at != seen:
        until = minute(standing.expires_at)
        raise StaleError(f"{standing.by} has meanwhile said to ship it anyway, until {until}")


def _retry_of(
    connection: sa.Connection, record: Record, old: Override | None, now: float
) -> dict[str, Any]:
    """A retry that is under way stays covered. Else this override alone awaits the next."""
    if keeps_revision(record):
        return {}
    has_other = old is not None and old.retry_id not in (None, record.id)
    if old and has_other and _records(connection, _column.id == old.retry_id, IS_OPEN):
        return {"retry_id": old.retry_id, "retry_revision": old.retry_revision}
    asked = {"place": _place_of(record), "now": now}
    connection.execute(_table.update().where(_AWAITING).values(retry_place=None), asked)
    return {"retry_place": _place_of(record)}


def ship(
    db: Database,
    id: str,
    by: str,
    reason: str,
    hours: float = USUAL_HOURS,
    labeler: str | None = None,
    seen: float | None = None,
) -> Override:
    """Lets a deployment's revision pass. It replaces any override that is in force.

    `seen` is the time of the one that the caller knew of, or 0 for none.
    """
    if not (reason := reason.strip()):
        raise InputError("an override needs a reason, which goes in the audit trail")
    if not 0 < hours <= MOST_HOURS:
        raise InputError(f"an override lasts more than 0 and at most {MOST_HOURS:g} hours")
    with db.write() as connection:
        db.lock(connection, deployments.OPENINGS_LOCK)
        record, now = _find(connection, id), time.time()
        old = in_force(connection, record, now)
        # A second click, or a request that was sent again.
        if old and (old.deployment_id, old.by, old.reason) == (id, by, reason):
            same_length = abs(old.expires_at - old.at - hours * 3600) < 1
            if same_length and now - old.at < 60 and old.retry_id is None:
                return old
        _check_unchanged(old, seen)
        ended = _end(connection, record, by, now)
        said = revision_of(record), id, by, reason, now, now + hours * 3600
        override = Override(*said, labeler=labeler, **_retry_of(connection, record, old, now))
        connection.execute(_table.insert(), vars(override))
        _spread(connection, record, {override.revision, *ended}, by, now)
    return override


def _none_in_force(connection: sa.Connection, id: str, now: float) -> StaleError:
    ending = timeline.last(timeline.read(connection, id, now), "override_ended", "override_expired")
    said = f"no override is in force for {id!r}"
    if ending is None:
        return StaleError(said)
    how = f"{ending.by} ended it" if ending.by else "it expired"
    return StaleError(f"{said}: {how} at {minute(ending.at)}")


def end(
    db: Database, id: str, by: str, remove_label: bool = False, seen: float | None = None
) -> None:
    """Lets the verdicts on a deployment's revision count again. `seen` is as for `ship`."""
    with db.write() as connection:
        db.lock(connection, deployments.OPENINGS_LOCK)
        record, now = _find(connection, id), time.time()
        if (override := in_force(connection, record, now)) is None:
            raise _none_in_force(connection, id, now)
        _check_unchanged(override, seen)
        _spread(connection, record, _end(connection, record, by, now), by, now)
    if remove_label and override.labeler and has_label(db, override):
        feedback.remove_label(db, override.deployment_id, override.labeler, by)


def has_label(db: Database, override: Override) -> bool:
    """Whether the normal label that came with it still stands."""
    given = feedback.given_labels(db, override.deployment_id)
    return any((one.labeler, one.score) == (override.labeler, 0) for one in given)


def trail(db: Database, limit: int = 100) -> list[Override]:
    """Newest first."""
    with db.read() as connection:
        rows = connection.execute(_OVERRIDES.order_by(_table.c.id.desc()).limit(limit))
        return [Override(*row) for row in rows]
