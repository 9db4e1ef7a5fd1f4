"""Storing what has been judged. Nothing is cached, counted or announced unless it is committed."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import sqlalchemy as sa

from rollwatch.core.memory import Trace
from rollwatch.decision.blame.troubles import Trouble
from rollwatch.service.deployments import news
from rollwatch.service.deployments.sessions import NO_POINTS, Judged, Sessions
from rollwatch.service.deployments.verdicts import Verdict
from rollwatch.service.telemetry import Telemetry
from rollwatch.settings import Settings
from rollwatch.store import (
    deployments,
    histories,
    logs,
    memory,
    neighbours,
    release_watches,
    timeline,
)
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record
from rollwatch.store.histories import Part
from rollwatch.store.modes import Mode
from rollwatch.store.points import Points, pack_points

log = logging.getLogger(__name__)


class Revision(NamedTuple):
    """What is to follow `record`. `tracked` and `mode` are for the cache."""

    record: Record
    changes: dict[str, Any]
    news: Points = NO_POINTS
    history: Sequence[Part] | None = None
    tracked: Judged | None = None
    mode: Mode | None = None
    troubles: Sequence[Trouble] | None = None
    """For its neighbours, if they have changed."""
    traces: Sequence[Trace] | None = None
    """For the memory, if that is to hear of this revision."""
    logbooks: Mapping[str, bytes] | None = None
    entries: Sequence[timeline.Entry] = ()
    said: Verdict | None = None
    """The verdict to announce, if its stance changes."""


@dataclass(frozen=True)
class Writer:
    database: Database
    sessions: Sessions
    telemetry: Telemetry
    settings: Settings

    def write_all(self, revisions: Sequence[Revision]) -> list[Record]:
        """One transaction. Gives the records as stored, less those that another wrote first."""
        if not revisions:
            return []
        db = self.database
        blobs = {one.record.id: pack_points(one.news) for one in revisions if len(one.news)}
        with db.write() as connection:
            held = deployments.hold(db, connection, [one.record for one in revisions])
            stored = [(one, self._store(connection, one)) for one in compress(revisions, held)]
            batches = [(one, blobs[one.id]) for _, one in stored if one.id in blobs]
            deployments.append(connection, batches)
            for revision, written in stored:
                if revision.traces is not None:
                    memory.keep(db, connection, written, revision.traces)
            for revision, written in stored:
                if "state" in revision.changes:
                    release_watches.follow(db, connection, written, self.settings)
        self.telemetry.points.inc(sum(len(revision.news) for revision, _ in stored))
        for revision, written in stored:
            self._note(revision, written)
        return [written for _, written in stored]

    def _store(self, connection: sa.Connection, revision: Revision) -> Record:
        """All but its points."""
        record, changes = revision.record, revision.changes
        if len(revision.news) and changes.keys() <= deployments.MOVING:
            written = record.changed(changes | {"revision": record.revision + 1})
        else:
            written = deployments.advance(connection, record, changes)
        if revision.history is not None:
            histories.use(connection, record.id, revision.history)
        if revision.troubles is not None:
            neighbours.put_troubles(connection, record.id, revision.troubles)
        if revision.logbooks:
            logs.put(self.database, connection, record.id, revision.logbooks)
        if revision.entries:
            timeline.add(connection, ((record.id, one) for one in revision.entries))
        if revision.said and written.stance != record.stance:
            news.announce(self.database, connection, self.settings, record, written, revision.said)
        return written

    def _note(self, revision: Revision, written: Record) -> None:
        if revision.tracked is not None:
            self.sessions.keep(written, revision.tracked, revision.mode)
        else:
            self.sessions.carry(revision.record, written)
        about = {"deployment_id": written.id}
        rollback = revision.said
        if rollback and written.verdict == "rollback" != revision.record.verdict:
            self.telemetry.rollbacks.labels(rollback.model_version or "rule", rollback.mode).inc()
            log.warning(
                "Rollback", extra=about | {"mode": rollback.mode, "reason": rollback.reason}
            )
        if written.state != revision.record.state:
            self.telemetry.closed.labels(written.state, written.verdict).inc()
            log.info(written.state.title(), extra=about)
