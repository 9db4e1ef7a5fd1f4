"""What is kept of log lines: counts by group, and a masked sample of each. Never a line itself."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from rollwatch.core.subject import Subject
from rollwatch.core.time import DAY, WEEK
from rollwatch.errors import FormatError
from rollwatch.store import tables
from rollwatch.store.database import Database

SAMPLES = "log_samples"
"""Their key in a record's explanation."""
_table, _deployment = tables.logs, tables.deployments.c


@dataclass
class Logbook:
    """The lines that were pushed for one service of a deployment."""

    spans: dict[str, list[int]] = field(default_factory=dict)
    """For `history`, `live` and `control`, the first and the last slot that lines came for."""
    counts: dict[str, dict[str, dict[str, dict[str, int]]]] = field(default_factory=dict)
    """By part, group, slot and a digest that tells a repeated line from a new one."""
    aliases: list[str] = field(default_factory=list)
    """Groups that are known, though no line was counted under them."""
    new: list[str] = field(default_factory=list)
    known: list[str] = field(default_factory=list)
    samples: dict[str, str] = field(default_factory=dict)


def _stored(db: Database, id: str, service: str) -> bytes | None:
    query = sa.select(_table.c.content).filter_by(deployment_id=id, service=service)
    with db.read() as connection:
        return connection.scalar(query)


def find(db: Database, id: str, service: str) -> Logbook:
    try:
        blob = _stored(db, id, service)
        return Logbook(**json.loads(zlib.decompress(blob))) if blob else Logbook()
    except (zlib.error, TypeError, ValueError):
        raise FormatError(f"the stored log lines of {id!r} are damaged") from None


def changed(db: Database, id: str, books: Mapping[str, Logbook]) -> dict[str, bytes]:
    """Those that differ from what is stored, ready for `put`."""
    packed = {
        service: zlib.compress(json.dumps(vars(book), sort_keys=True).encode(), 1)
        for service, book in books.items()
    }
    return {service: one for service, one in packed.items() if one != _stored(db, id, service)}


def put(db: Database, connection: sa.Connection, id: str, books: Mapping[str, bytes]) -> None:
    for service, content in books.items():
        db.upsert(connection, _table, {"deployment_id": id, "service": service, "content": content})


def drop_samples(connection: sa.Connection, id: str, subject: Subject | None = None) -> None:
    """From a closed deployment's verdict."""
    row = _deployment.id == id
    said: dict[str, Any] = connection.scalar(sa.select(_deployment.explanation).where(row)) or {}
    if samples := said.get(SAMPLES):
        kept = [one for one in samples if subject and not subject.has_points_of(one["service"])]
        changed = tables.deployments.update().where(row)
        connection.execute(changed.values(explanation=said | {SAMPLES: kept}))


def forget(db: Database, subject: Subject, dry_run: bool) -> int:
    """Of closed deployments, whose series are stored apart. Returns how many held some."""
    start, end = subject.times
    near = (_deployment.end > start - DAY, _deployment.begins < end + WEEK + DAY)
    columns = (_deployment.id, _deployment.begins, _deployment.end, _deployment.explanation)
    with db.read() as connection:
        found = connection.execute(sa.select(*columns).where(_deployment.state != "open", *near))
        closed, owners = (
            found.all(),
            connection.execute(sa.select(_table.c.deployment_id, _table.c.service)).all(),
        )
    ids = {one.id for one in closed}
    books = [one for one in owners if one[0] in ids and subject.has_points_of(one.service)]
    quoting = [
        one.id
        for one in closed
        if one.begins < end
        and one.end > start
        and any(subject.has_points_of(each["service"]) for each in one.explanation.get(SAMPLES, ()))
    ]
    if (books or quoting) and not dry_run:
        with db.write(patient=True) as connection:
            for id, service in books:
                connection.execute(_table.delete().filter_by(deployment_id=id, service=service))
            for id in quoting:
                drop_samples(connection, id, subject)
    return len(books) + len(quoting)
