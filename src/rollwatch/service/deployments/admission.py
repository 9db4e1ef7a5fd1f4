"""Storing a deployment that is opened, with its first verdict."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import sqlalchemy as sa

from rollwatch.errors import TooManyError
from rollwatch.labels.memory import recall
from rollwatch.service.deployments import life, rulings
from rollwatch.service.deployments.life import Judgement
from rollwatch.service.deployments.replica import Replica
from rollwatch.service.deployments.sessions import NO_POINTS, Held
from rollwatch.store import (
    answers,
    deployments,
    modes,
    overrides,
    release_watches,
    traces,
)
from rollwatch.store.deployments import Record
from rollwatch.store.points import Strip, pack_strips

log = logging.getLogger(__name__)


def _check_room(replica: Replica, connection: sa.Connection) -> None:
    limit = replica.settings.service.limits.open_deployments
    if deployments.count_open(connection) >= limit:
        raise TooManyError(
            f"{limit} deployments are open, which is service.limits.open_deployments"
        )


def admit(replica: Replica, record: Record, history: Sequence[Strip] | None) -> Held | None:
    """None if its id is taken."""
    replica.fleet.check_id(record)
    history = history and deployments.under_old_names(record, history)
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
    blob = None if history is None else pack_strips(history)
    with replica.database.write() as connection:
        replica.database.lock(connection, deployments.OPENINGS_LOCK)
        _check_room(replica, connection)
        override = overrides.in_force(connection, record, record.opened_at)
        record = record.changed({"override": override})
        if not deployments.insert(replica.database, connection, record, blob):
            return None
        traces.use(replica.database, connection, record.id, memory)
        release_watches.supersede(replica.database, connection, record)
    opened = Held(record, tracked, modes.mode_of(replica.database, record))
    if history is not None:
        replica.sessions.keep(*opened)
    replica.telemetry.opened.labels(record.model_version or "rule").inc()
    about = {"version": record.model_version, "token": record.opened_by}
    log.info("Opened", extra={"deployment_id": record.id, **about})
    return opened
