"""For a rollout that waits because nothing has its service's name: which one was meant."""

import time
from contextlib import suppress
from typing import Any

from rollwatch.admin.names import measured_services
from rollwatch.core.spelling import closest, unknown_service
from rollwatch.core.time import HOUR
from rollwatch.errors import RollwatchError
from rollwatch.settings import Settings
from rollwatch.sources.base import MetricsSource
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record

KEPT_SECONDS, KEPT_SECONDS_WITH_NO_SOURCE = 300, 5
VALUES = ("new", "stable", "usual")


def without_values(record: Record) -> list[str]:
    unread = record.source != "push" and not record.has_history
    if record.verdict != "waiting" or record.state != "open" or record.outage or unread:
        return []
    checks = record.explanation.get("checks", ())
    return [
        name
        for name in record.services
        if all(one[key] is None for one in checks if one["service"] == name for key in VALUES)
    ]


class Misspellings:
    """Requests never wait for the names. A background job reads them, and only when wanted."""

    def __init__(self, settings: Settings, database: Database) -> None:
        self._settings, self._database = settings, database
        self._known: frozenset[str] = frozenset()
        self._is_wanted, self._due = False, 0.0

    def notice(self, record: Record) -> list[str]:
        """The services of which the rollout has no value at all."""
        self._is_wanted |= bool(silent := without_values(record))
        return silent

    def hint(self, record: Record) -> str:
        """Sentences to add to its reason."""
        known, said = self._known, ""
        for name in self.notice(record):
            if name not in known and closest(name, known):
                said += f" {unknown_service(name, known)}"
        return said

    def refresh(self, source: MetricsSource[Any] | None) -> None:
        if self._is_wanted and (now := time.time()) >= self._due:
            names = measured_services(self._settings, self._database)
            # Not every source can list its services.
            with suppress(RollwatchError):
                names.update(source.services(int(now) - HOUR, int(now)) if source else ())
            self._known, self._is_wanted = frozenset(names), False
            self._due = now + (KEPT_SECONDS if source else KEPT_SECONDS_WITH_NO_SOURCE)
