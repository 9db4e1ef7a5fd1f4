"""What one process of the service holds, and what it can say without writing."""

import time
from typing import Any, Protocol

from rollwatch.decision.blame.ruling import Ruling, rule_on
from rollwatch.decision.session import Session
from rollwatch.errors import FormatError, NotFoundError, UnavailableError
from rollwatch.registry.registry import Registry
from rollwatch.service.champions import Champions
from rollwatch.service.deployments import verdicts
from rollwatch.service.deployments.after_release import after_release
from rollwatch.service.deployments.clock import Clock
from rollwatch.service.deployments.links import links_of
from rollwatch.service.deployments.rulings import with_checks
from rollwatch.service.deployments.sessions import Sessions
from rollwatch.service.deployments.surroundings import LiveSurroundings
from rollwatch.service.deployments.verdicts import Brief, SettingsState, Standing, Verdict
from rollwatch.service.fleet import Fleet
from rollwatch.service.locks import Locks
from rollwatch.service.misspellings import Misspellings
from rollwatch.service.pulse import Pulse
from rollwatch.service.telemetry import Telemetry
from rollwatch.settings import Settings
from rollwatch.sources.base import MetricsSource
from rollwatch.store import deployments, modes
from rollwatch.store.database import Database, DatabaseDownError
from rollwatch.store.deployments import Record
from rollwatch.store.modes import Mode


class FirstPoll(Protocol):
    """What opening a deployment needs of whoever polls the source."""

    source: MetricsSource[Any]

    def poll_first(self, record: Record) -> None: ...


def unknown(id: str) -> NotFoundError:
    return NotFoundError(f"there is no deployment {id!r}")


class Replica:
    def __init__(self, settings: Settings, database: Database) -> None:
        self.settings, self.database = settings, database
        self.registry = Registry(settings, database)
        self.models = Champions(self.registry, settings.decision)
        self.telemetry = Telemetry()
        self.sessions = Sessions(database, self.models, settings.service)
        self.locks = Locks()
        self.up_since = time.time()
        """When this replica last began to answer. No deadline counts the time before."""
        self.pulse = Pulse(settings, database)
        self.poller: FirstPoll | None = None
        self.fleet = Fleet(settings, database)
        self.misspellings = Misspellings(settings, database)
        self.settings_state = SettingsState()

    def use(self, settings: Settings) -> None:
        """Settings that differ only in what applies without a restart."""
        self.models.use(settings.decision)
        self.settings = settings

    def clock(self) -> Clock:
        now = time.time()
        return Clock(now, max(self.up_since, self.pulse.steady_since(now)), self.settings.service)

    def find(self, id: str) -> Record:
        record = deployments.find(self.database, id)
        if record is None:
            raise unknown(id)
        return record

    def checked(self, record: Record) -> Record:
        """With the checks of its newest step. If a step has come since it was read, with that."""
        if not record.unchecked:
            return record
        with self.locks.at(record.id):
            held = self.sessions.cache.get(record.id)
            if held and held.record.revision > record.revision:
                record = deployments.find(self.database, record.id) or record
            if not record.unchecked:
                return record
            try:
                return record.changed(with_checks(record.explanation, self.sessions.checks(record)))
            except DatabaseDownError:
                raise
            except (FormatError, UnavailableError) as error:
                notice = {"service": "", "metric": "", "text": f"it has no checks: {error}"}
                notices = [*record.explanation.get("notices", ()), notice]
                return record.changed(with_checks({**record.explanation, "notices": notices}, []))

    def present(
        self, record: Record, mode: Mode | None = None, clock: Clock | None = None
    ) -> Verdict:
        return self._present(self.checked(record), mode, clock)

    def _present(self, record: Record, mode: Mode | None, clock: Clock | None) -> Verdict:
        mode, clock = mode or modes.mode_of(self.database, record), clock or self.clock()
        said = verdicts.present(record, mode, clock)
        said.after_release = after_release(self.database, record, clock)
        source = self.poller.source if self.poller else None
        said.links = links_of(record, said, source, self.settings)
        said.reason = self._reason(record, said)
        return said

    def standing(self, record: Record, mode: Mode | None, clock: Clock) -> Standing:
        return verdicts.standing(record, mode or modes.mode_of(self.database, record), clock)

    def brief(self, record: Record, said: Standing) -> Brief:
        reason = self._reason(record, said)
        return Brief(record.id, said.verdict, said.action, record.steps, record.score, reason)

    def _reason(self, record: Record, said: Standing | Verdict) -> str:
        # Whoever sends neither a history nor points expects the source to supply them.
        unfed = record.source == "push" and not (record.has_history or record.last_point_at)
        lead = "No Prometheus is configured. " if unfed and said.verdict == "waiting" else ""
        return lead + said.reason + self.misspellings.hint(record)

    def rule_on(self, session: Session, record: Record) -> Ruling:
        """The session's assessment, beside those of the rollout's neighbours."""
        until = session.time_of(len(session.assessment.scores))
        place = (self.fleet.graph, self.database, self.settings.service, record)
        near = LiveSurroundings(*place, until, closed=record.state != "open")
        return rule_on(session, record.services, near)
