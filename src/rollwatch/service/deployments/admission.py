"""Storing a deployment that is opened, with its first verdict."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import sqlalchemy as sa

from rollwatch.errors import TooManyError
from rollwatch.labels.memory import recall
from rollwatch.service.deployments import chronicle, life, rulings, verdicts
from rollwatch.service.deployments.events import Asked
from rollwatch.service.deployments.life import Judgement
from rollwatch.service.deployments.replica import Replica
from rollwatch.service.deployments.sessions import NO_POINTS, Held
from rollwatch.store import (
    answers,
    deployments,
    histories,
    modes,
    overrides,
    release_watches,
    timeline,
    traces,
)
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record
from rollwatch.store.history_blocks import Cut, cut
from rollwatch.store.modes import Mode
from rollwatch.store.points import Strip
from rollwatch.store.timeline import Entry

log = logging.getLogger(__name__)


def _check_room(replica: Replica, connection: sa.Connection) -> None:
    limit = replica.settings.service.limits.open_deployments
    if deployments.count_open(connection) >= limit:
        raise TooManyError(
            f"{limit} deployments are open, which is service.limits.open_deployments"
        )


def enter(
    db: Database, connection: sa.Connection, record: Record, history: Cut | None
) -> tuple[Record, Mode] | None:
    """Stores it with its override and the start of its timeline. None if its id is taken."""
    db.lock(connection, deployments.OPENINGS_LOCK)
    if not deployments.insert(db, connection, record):
        return None
    if history is not None:
        histories.insert(connection, record.id, history)
    setting = modes.setting_of(connection, record)
    opened = Entry(record.opened_at, "opened", record.opened_by, setting._asdict())
    timeline.add(connection, [(record.id, opened)])
    return overrides.inherit(connection, record), setting.mode


def admit(
    replica: Replica, record: Record, history: Sequence[Strip] | None, asked: Asked | None
) -> Held | None:
    """`asked` is given if this first verdict is the answer. None if the id is taken."""
    replica.fleet.check_id(record)
    history = history and histories.under_old_names(record, history)
    with replica.database.read() as connection:
        _check_room(replica, connection)
        record = replace(record, answered=answers.newest(connection))
    assignment = replica.models.assign_new(record)
    record = replace(record, model_version=assignment.version, notice=assignment.notice)
    start = max(record.start, record.begins)
    memory = recall(replica.database, replica.settings, record.services, start)
    tracked, _ = replica.sessions.judge(record, NO_POINTS, False, history or (), memory)
    ruling = replica.rule_on(tracked.session, record)
    at_opening = replica.clock()._replace(now=record.opened_at)
    changes = life.judged(
        record,
        Judgement(rulings.verdict_fields(record, tracked, ruling, at_opening.now)),
        at_opening,
    )
    tracked = replace(tracked, troubles=())
    record = record.changed(changes)
    blocks = None if history is None else cut(history, record.step_seconds)
    with replica.database.write() as connection:
        replica.database.lock(connection, deployments.OPENINGS_LOCK)
        _check_room(replica, connection)
        if (entered := enter(replica.database, connection, record, blocks)) is None:
            return None
        record, mode = entered
        if asked:
            said = verdicts.present(record, mode, at_opening)
            changes, entries = chronicle.noted(record, record, asked, said, at_opening.now)
            record = deployments.advance(connection, record, changes) or record
            timeline.add(connection, ((record.id, one) for one in entries))
        traces.use(replica.database, connection, record.id, memory)
        release_watches.supersede(replica.database, connection, record)
    opened = Held(record, tracked, mode)
    if history is not None:
        replica.sessions.keep(*opened)
    replica.telemetry.opened.labels(record.model_version or "rule").inc()
    about = {"version": record.model_version, "token": record.opened_by}
    log.info("Opened", extra={"deployment_id": record.id, **about})
    return opened
