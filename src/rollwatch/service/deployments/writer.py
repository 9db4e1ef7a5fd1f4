"""Storing what has been judged. Nothing is cached, counted or announced unless it is committed."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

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


@dataclass(frozen=True)
class Revision:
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
        with self.database.write() as connection:
            # Rows are locked in one order everywhere, so that no two transactions deadlock.
            in_order = sorted(revisions, key=lambda each: each.record.opened_at)
            stored = {each.record.id: self._store(connection, each) for each in in_order}
            for revision in revisions:
                if revision.traces is not None and (written := stored[revision.record.id]):
                    memory.keep(self.database, connection, written, revision.traces)
            for revision in revisions:
                if "state" in revision.changes and (written := stored[revision.record.id]):
                    release_watches.follow(self.database, connection, written, self.settings)
        for revision in revisions:
            if written := stored[revision.record.id]:
                self._note(revision, written)
        return [one for one in stored.values() if one]

    def _store(self, connection: sa.Connection, revision: Revision) -> Record | None:
        record, batch = revision.record, pack_points(revision.news) if len(revision.news) else None
        written = deployments.advance(connection, record, revision.changes, batch)
        if written and revision.history is not None:
            histories.use(connection, record.id, revision.history)
        if written and revision.troubles is not None:
            neighbours.put_troubles(connection, record.id, revision.troubles)
        if written and revision.logbooks:
            logs.put(self.database, connection, record.id, revision.logbooks)
        if written and revision.entries:
            timeline.add(connection, ((record.id, one) for one in revision.entries))
        if written and revision.said and written.stance != record.stance:
            news.announce(self.database, connection, self.settings, record, written, revision.said)
        return written

    def _note(self, revision: Revision, written: Record) -> None:
        if revision.tracked is not None:
            self.sessions.keep(written, revision.tracked, revision.mode)
        self.telemetry.points.inc(len(revision.news))
        about = {"deployment_id": written.id}
        rollback = revision.said
        if rollback and written.verdict == "rollback" != revision.record.verdict:
            self.telemetry.rollbacks.labels(rollback.model_version or "rule", rollback.mode).inc()
            log.warning(
                "Rollback", extra=about | {"mode": rollback.mode, "reason": rollback.reason}
            )
        if written.state != revision.record.state:
            self.sessions.cache.drop(written.id)
            self.telemetry.closed.labels(written.state, written.verdict).inc()
            log.info(written.state.title(), extra=about)
