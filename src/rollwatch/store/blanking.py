"""Takes a forgotten range of time, or a service, out of the series in the database."""

from collections.abc import Callable
from functools import partial

import numpy as np
import sqlalchemy as sa

from rollwatch.core.grid import blanked
from rollwatch.core.subject import Subject
from rollwatch.core.time import DAY, WEEK
from rollwatch.store import histories, history_tables, logs, points, tables
from rollwatch.store.database import Database
from rollwatch.store.deployments import IS_CLOSED
from rollwatch.store.points import Strip

_deployment, _part = tables.deployments.c, history_tables.parts.c


def _strips(subject: Subject, step: int, history: list[Strip]) -> list[Strip]:
    (start, end), strips = subject.times, []
    for strip in history:
        begins = strip.start + step * np.arange(len(strip.values))
        inside = (begins + step > start) & (begins < end) & subject.has_points_of(strip.service)
        strips.append(strip._replace(values=np.where(inside, np.nan, strip.values)))
    return strips


def _part_strips(subject: Subject, seconds: int, blob: bytes) -> bytes:
    strips = points.unpack_strips(blob, str(subject))
    steps = max((len(one.values) for one in strips), default=0)
    return points.pack_strips(_strips(subject, seconds // steps, strips)) if steps else blob


def _points(subject: Subject, step: int, blob: bytes) -> bytes:
    held, (start, end) = points.unpack_points(blob, str(subject)), subject.times
    table = held.table.copy()
    named = np.array([subject.has_points_of(service) for service, _ in held.series], dtype=bool)
    inside = (table["time"] + step > start) & (table["time"] < end) & named[table["row"]]
    table["value"][inside] = np.nan
    return points.pack_points(points.Points(held.series, table))


def _block(subject: Subject, blob: bytes) -> bytes:
    return points.pack_frame(blanked(points.unpack_frame(blob, str(subject)), *subject.times))


def _rewrite(
    db: Database, table: sa.Table, change: Callable[[bytes], bytes], dry_run: bool, **where: str
) -> int:
    """One row at a time, so that steps need not wait long for the writer's turn."""
    changed, keys = 0, sa.select(*table.primary_key).filter_by(**where)
    with db.read() as connection:
        found = connection.execute(keys).mappings().all()
    for key in map(dict, found):
        with db.read() as connection:
            blob = connection.scalar(sa.select(table.c.content).filter_by(**key))
        if blob is None or (content := change(blob)) == blob:
            continue
        changed += 1
        if not dry_run:
            with db.write(patient=True) as connection:
                same = table.update().filter_by(**key, content=blob)
                connection.execute(same.values(content=content))
    return changed


def blank(db: Database, subject: Subject, dry_run: bool) -> int:
    """Returns how many rows held some of it. An open deployment keeps what it was sent."""
    start, end = subject.times
    near = (_deployment.end > start - DAY, _deployment.begins < end + WEEK + DAY)
    closed = sa.select(_deployment.id, _deployment.step_seconds, _deployment.services)
    parts = sa.select(_part.digest, _part.end - _part.start).where(histories.WAS_READ)
    with db.read() as connection:
        served = connection.execute(closed.where(IS_CLOSED, *near)).all()
        shared = connection.execute(parts.where(_part.end > start, _part.start < end)).all()
        watched = connection.scalars(sa.select(tables.watches.c.service)).all()
    count = logs.forget(db, subject, dry_run)
    for id, step, services in served:
        if any(map(subject.has_points_of, services)):
            count += histories.rewrite(db, id, step, partial(_strips, subject, step), dry_run)
            change = partial(_points, subject, step)
            count += _rewrite(db, tables.batches, change, dry_run, deployment_id=id)
    for digest, seconds in shared:
        change = partial(_part_strips, subject, seconds)
        count += _rewrite(db, history_tables.parts, change, dry_run, digest=digest)
    for name in filter(subject.has_points_of, watched):
        count += _rewrite(db, tables.watch_blocks, partial(_block, subject), dry_run, service=name)
    return count
