"""What each service's metrics can show, for the pages that offer to enforce."""

import threading
import time
from collections.abc import Iterable, Mapping

import numpy as np
from cachetools import TTLCache

from rollwatch.core.records import ServiceFrame
from rollwatch.meaning.coverage import Coverage, coverage, coverage_in
from rollwatch.meaning.resolve import meanings_in
from rollwatch.service.console.catalog import Entry, Lake
from rollwatch.service.deployments.engine import Engine
from rollwatch.store import deployments, watches

KEPT_SECONDS = 600
# A large lake takes longer to read than anyone waits for a list, so each visit reads some more.
PATIENCE_SECONDS = 2


class Coverages:
    """By each service's newest rollout, or failing that by what is stored of it."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._lock = engine, threading.Lock()
        self._kept = TTLCache[object, Coverage](10_000, KEPT_SECONDS)

    def _as_served(self, service: str, id: str) -> Coverage | None:
        """A record's checks name its series, and outlast its points."""
        if (record := deployments.find(self._engine.database, id)) is None:
            return None
        names = tuple(
            one["metric"]
            for one in record.explanation.get("checks", ())
            if one["service"] == service
            and any(one[value] is not None for value in ("new", "stable", "usual"))
        )
        if not names:
            return None
        frame = ServiceFrame(
            service, names, 0, record.step_seconds, np.full((len(names), 1), np.nan)
        )
        meanings = meanings_in(frame, self._engine.settings.decision, record.definitions)
        return coverage(meanings, pods_checked=record.steps > 0)

    def _as_stored(self, service: str, newest: Entry | None, lake: Lake) -> Coverage | None:
        engine, dataset, own = self._engine, lake.dataset, None
        history = dataset.frame(service) if service in dataset.services else None
        if history is None and (watch := watches.find(engine.database, service)):
            history = next(iter(watches.blocks(engine.database, watch)), None)
        if newest and newest.id in lake.deployments:
            live = dataset.own_series(lake.deployments[newest.id]).live
            own = [live[service]] if service in live else []
        if not (history or own):
            return None
        return coverage_in(history, own, engine.settings.decision, dataset.definitions)

    def of(
        self, services: Iterable[str], entries: Iterable[Entry], lake: Lake
    ) -> Mapping[str, Coverage]:
        """Leaves out those of which nothing is known, or for which there was no time."""
        newest: dict[str, Entry] = {}
        for entry in sorted(entries, key=lambda one: one.start):
            newest |= dict.fromkeys(entry.services, entry)
        found, until = {}, time.monotonic() + PATIENCE_SECONDS
        settings = hash(self._engine.settings.decision.model_dump_json())
        for service in services:
            last = newest.get(service)
            key = service, last and (last.id, last.end), lake.revision, settings
            with self._lock:
                one = self._kept.get(key)
            if one is None and time.monotonic() < until:
                one = self._as_served(service, last.id) if last else None
                if one := one or self._as_stored(service, last, lake):
                    with self._lock:
                        self._kept[key] = one
            if one:
                found[service] = one
        return found
