"""What the service has gathered for the next ingest: closed deployments, labels and marks."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from rollwatch.core.dataset import OwnSeries
from rollwatch.core.marks import MarkKind
from rollwatch.core.memory import Trace
from rollwatch.core.records import (
    CONSOLE,
    Deployment,
    FalseAlarm,
    Floats,
    Incident,
    Label,
    Rollout,
    ServiceFrame,
)
from rollwatch.errors import FormatError
from rollwatch.store import (
    answers,
    deployments,
    feedback,
    histories,
    moderation,
    pruning,
    tables,
    traces,
)
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record
from rollwatch.store.recording import Recording

log = logging.getLogger(__name__)
_column = tables.deployments.c


@dataclass(frozen=True)
class Finished:
    deployment: Deployment
    own: OwnSeries
    step_seconds: int
    record: Record
    """The row as it was read, for `mark_ingested`."""


class Marking(NamedTuple):
    kind: str
    service: str
    start: int
    end: int
    by: str
    comment: str
    at: float


def markings(db: Database) -> list[Marking]:
    """Every mark that was made, the removed ones too."""
    query = sa.select(*(tables.marks.c[name] for name in Marking._fields))
    with db.read() as connection:
        return [Marking(*row) for row in connection.execute(query)]


def rollout_of(db: Database, record: Record, step_seconds: int) -> Rollout:
    """A stored deployment, on a step at least as long as its own."""
    history = histories.of(db, record)
    recording = Recording.of(record.begins, record.step_seconds, step_seconds, history)
    for points in deployments.points(db, record):
        recording, _ = recording.with_points(points)
    return in_context(
        db, record, recording.rollout(history, record.metadata, record.state != "open")
    )


def in_context(
    db: Database, record: Record, rollout: Rollout, memory: Sequence[Trace] | None = None
) -> Rollout:
    """With what the judge knows beside the values. `memory` is given if it is not stored yet."""
    memory = traces.as_memory(record, traces.used_by(db, record) if memory is None else memory)
    launches = deployments.launches(db, record, rollout.step_seconds)
    said = tuple(answers.given(db, record.answered)) if record.answered else ()
    return replace(
        rollout, definitions=record.definitions, launches=launches, memory=memory, answers=said
    )


def _frames(rollout: Rollout, values: Floats, first: int) -> dict[str, ServiceFrame]:
    frames, row = {}, 0
    for service, keys in groupby(rollout.series, lambda key: key.service):
        metrics = tuple(key.metric for key in keys)
        own = values[row : row + len(metrics)]
        frames[service] = ServiceFrame(service, metrics, first, rollout.step_seconds, own)
        row += len(metrics)
    return frames


def _finished(record: Record, rollout: Rollout) -> Finished:
    whole = np.hstack([rollout.history, rollout.live])
    live = _frames(rollout, whole, rollout.first_slot - rollout.history.shape[1])
    control = (
        {} if rollout.control is None else _frames(rollout, rollout.control, rollout.first_slot)
    )
    deployment = Deployment(
        id=record.id,
        services=tuple(record.services),
        start=rollout.time_of(0),
        end=rollout.time_of(rollout.live.shape[1]),
        metadata=record.metadata,
        outcome=record.outcome_for_training,
    )
    return Finished(deployment, OwnSeries(live, control), rollout.step_seconds, record)


def pending(db: Database, lake: Mapping[str, Deployment] | None = None) -> Iterator[Finished]:
    """Closed deployments for the lake, each at its own step, oldest first.

    Given the lake's deployments, also those that it was thought to hold and does not.
    """
    closed = deployments.RECORDS.where(deployments.IS_CLOSED, _column.pruned_at.is_(None))
    wanted: pruning.Condition = _column.ingested_at.is_(None)
    if lake is not None:
        ingested = pruning.candidates(db, pruning.ingested_before(math.inf))
        wanted |= _column.id.in_([one.id for one in ingested if not one.is_held_by(lake)])
    for record in deployments.records(db, closed.where(wanted).order_by(_column.closed_at)):
        if record.origin == deployments.SAMPLE:
            mark_ingested(db, [record])
            continue
        try:
            yield _finished(record, rollout_of(db, record, record.step_seconds))
        except FormatError as error:
            log.warning("Deployment %r is left out for now: %s", record.id, error)


def mark_ingested(
    db: Database, records: Iterable[Record], renamed: Mapping[str, str] | None = None
) -> None:
    """Notes that the lake holds these rows as they were read, some of them under other ids.

    One that has changed since, as by a late outcome, is pending again: even if another ingest has
    taken the change, this one may have overwritten it.
    """
    unchanged = _column.revision == sa.bindparam("seen")
    statement = (
        tables.deployments.update()
        .where(_column.id == sa.bindparam("key"), _column.pruned_at.is_(None))
        .values(ingested_at=sa.case((unchanged, time.time())), lake_id=sa.bindparam("there"))
    )
    ids = renamed or {}
    if rows := [{"key": one.id, "seen": one.revision, "there": ids.get(one.id)} for one in records]:
        with db.write() as connection:
            connection.execute(statement, rows)


def lake_ids(db: Database) -> dict[str, str]:
    """By their own ids, those of the deployments that have another in the lake."""
    query = sa.select(_column.id, _column.lake_id).where(_column.lake_id.is_not(None))
    with db.read() as connection:
        return {row.id: row.lake_id for row in connection.execute(query)}


def not_ingested(db: Database) -> list[Deployment]:
    """Open or waiting. Their labels must not go to another rollout with the same id."""
    query = deployments.RECORDS.where(_column.ingested_at.is_(None), _column.pruned_at.is_(None))
    return [one.as_deployment for one in deployments.records(db, query)]


def labels_on_rollbacks(db: Database) -> list[Label]:
    """What people said of the deployments whose verdict was a rollback, in either mode."""
    label = tables.labels.c
    query = (
        sa.select(label.deployment_id, label.labeler, label.score)
        .join_from(tables.labels, tables.deployments, _column.id == label.deployment_id)
        .where(_column.verdict == "rollback")
    )
    with db.read() as connection:
        given = [Label(*row) for row in connection.execute(query)]
    return list(moderation.in_force(db).counted(given))


def _ranges(db: Database, kind: MarkKind) -> list[Incident]:
    return [
        Incident(mark.service, mark.start, mark.end, metrics=tuple(mark.metrics))
        for mark in feedback.marks(db)
        if mark.kind == kind
    ]


def incidents(db: Database) -> list[Incident]:
    return _ranges(db, "incident")


def false_alarms(db: Database) -> list[FalseAlarm]:
    return [FalseAlarm(one.service, one.start, one.end) for one in _ranges(db, "false_alarm")]


def withdrawn(db: Database, held: Iterable[Incident | FalseAlarm]) -> list[Incident | FalseAlarm]:
    """Those of the lake's marked ranges whose marks have since been removed, covered or uncovered.

    One that lies in no mark of this database stays: a lost database must not empty the lake.
    """
    mark, ever = tables.marks.c, defaultdict(list)
    with db.read() as connection:
        for row in connection.execute(sa.select(mark.kind, mark.service, mark.start, mark.end)):
            ever[row.kind, row.service].append(row)
    standing = {(one.kind, one.service, one.start, one.end) for one in feedback.marks(db)}
    return [
        one
        for one in held
        for kind in ["incident" if isinstance(one, Incident) else "false_alarm"]
        if (kind, one.service, one.start, one.end) not in standing
        and any(row.start <= one.start and one.end <= row.end for row in ever[kind, one.service])
    ]


def other_incidents(db: Database, stored: Sequence[tuple[Incident, str]]) -> list[Incident]:
    """Of the lake's, each with its source, those that are no copy of a mark in this database."""
    copies = [one for one, source in stored if source == CONSOLE]
    gone, marked = set(withdrawn(db, copies)), {(x.service, x.start, x.end) for x in incidents(db)}
    return [
        one
        for one, source in stored
        if source != CONSOLE or not (one in gone or (one.service, one.start, one.end) in marked)
    ]
