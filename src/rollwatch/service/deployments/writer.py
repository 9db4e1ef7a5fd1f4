"""Storing what has been judged. Nothing is cached, counted or announced unless it is committed."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from rollwatch.core.memory import Trace
from rollwatch.decision.blame.troubles import Trouble
from rollwatch.notifications import messages
from rollwatch.notifications.delivery import ROLLBACK_WEBHOOK
from rollwatch.service.deployments import news
from rollwatch.service.deployments.sessions import NO_POINTS, Judged, Sessions
from rollwatch.service.deployments.verdicts import Verdict
from rollwatch.service.telemetry import Telemetry
from rollwatch.settings import Settings
from rollwatch.store import deployments, logs, memory, neighbours, outbox, release_watches
from rollwatch.store.database import Database
from rollwatch.store.deployments import SAMPLE, Record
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


@dataclass(frozen=True)
class Writer:
    database: Database
    sessions: Sessions
    telemetry: Telemetry
    present: Callable[[Record], Verdict]
    settings: Settings

    def write_all(self, revisions: Sequence[Revision]) -> list[Record | None]:
        """One transaction. Gives each record as stored, or None if another replica came first."""
        planned = [(revision, self._new_rollback(revision)) for revision in revisions]
        with self.database.write() as connection:
            # Rows are locked in one order everywhere, so that no two transactions deadlock.
            in_order = sorted(planned, key=lambda each: each[0].record.opened_at)
            stored = {each[0].record.id: self._store(connection, *each) for each in in_order}
            for revision in revisions:
                if revision.traces is not None and (written := stored[revision.record.id]):
                    memory.keep(self.database, connection, written, revision.traces)
            for revision in revisions:
                if "state" in revision.changes and (written := stored[revision.record.id]):
                    release_watches.follow(self.database, connection, written, self.settings)
        results = [stored[revision.record.id] for revision in revisions]
        for (revision, rollback), written in zip(planned, results, strict=True):
            if written:
                self._note(revision, rollback, written)
        return results

    def _new_rollback(self, revision: Revision) -> Verdict | None:
        """The rollback to announce, if any. Adds to the changes whether it may be obeyed."""
        record, changes = revision.record, revision.changes
        settled = record.acted or record.state != "open"
        if settled or changes.get("verdict", record.verdict) != "rollback":
            return None
        said = self.present(record.changed(changes))
        # The adapters pass everything in observe mode; what other clients do is not known.
        obeyed = said.mode == "enforce" or record.origin == "api"
        changes["acted"] = obeyed and said.override is None
        changes["explanation"] = {
            **changes.get("explanation", record.explanation),
            "mode": said.mode,
        }
        return said if record.verdict != "rollback" else None

    def _store(
        self, connection: sa.Connection, revision: Revision, rollback: Verdict | None
    ) -> Record | None:
        record, batch = revision.record, pack_points(revision.news) if len(revision.news) else None
        written = deployments.advance(connection, record, revision.changes, batch, revision.history)
        if written and revision.troubles is not None:
            neighbours.put_troubles(connection, record.id, revision.troubles)
        if written and revision.logbooks:
            logs.put(self.database, connection, record.id, revision.logbooks)
        if written and rollback and record.origin != SAMPLE:
            self._announce(connection, record, rollback)
        return written

    def _announce(self, connection: sa.Connection, record: Record, rollback: Verdict) -> None:
        message = news.rolled_back(record, rollback)
        # Whoever overrode it has heard already.
        if rollback.override is None:
            messages.queue(self.database, connection, message, self.settings)
        if self.settings.service.webhook.url is not None:
            body = news.announcement(record, rollback)
            outbox.queue(
                self.database, connection, ROLLBACK_WEBHOOK, message.key, body, time.time()
            )

    def _note(self, revision: Revision, rollback: Verdict | None, written: Record) -> None:
        if revision.tracked is not None:
            self.sessions.keep(written, revision.tracked, revision.mode)
        self.telemetry.points.inc(len(revision.news))
        about = {"deployment_id": written.id}
        if rollback:
            self.telemetry.rollbacks.labels(rollback.model_version or "rule", rollback.mode).inc()
            log.warning(
                "Rollback", extra=about | {"mode": rollback.mode, "reason": rollback.reason}
            )
        if written.state != revision.record.state:
            self.sessions.cache.drop(written.id)
            self.telemetry.closed.labels(written.state, written.verdict).inc()
            log.info(written.state.title(), extra=about)
