"""Reads the source once a step for each deployment and watch that was opened without history."""

import logging
import threading
import time
from bisect import bisect_right
from concurrent.futures import Future, ThreadPoolExecutor, wait

from rollwatch.core.time import first_slot
from rollwatch.errors import NotFoundError, RollwatchError
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.runtime.neighbours import read_neighbours
from rollwatch.service.watches.watcher import Watcher
from rollwatch.sources.catalog import open_source
from rollwatch.store import polls
from rollwatch.store.deployments import Record
from rollwatch.store.points import Points, strips_of
from rollwatch.store.polls import Target

log = logging.getLogger(__name__)
THREADS = 8
FIRST_POLL_SECONDS = 3
RETRY_SECONDS = 5
# Samples that reach the source after the settling delay are still picked up for this long.
REREAD_STEPS = 2


class Poller:
    def __init__(self, engine: Engine, watcher: Watcher) -> None:
        self._engine, self._watcher = engine, watcher
        self.source = open_source(engine.settings)
        self._threads = ThreadPoolExecutor(THREADS, "poll")
        self._under_way: dict[tuple[Target, str], Future[None]] = {}
        self._lock = threading.Lock()

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        self.source.close()

    def poll_due(self) -> None:
        for target in ("deployment", "watch"):
            for key, step_seconds in polls.due(self._engine.database, target, time.time()):
                self._submit(target, key, step_seconds)

    def poll_first(self, record: Record) -> None:
        """Waits a little, so that the first answer usually holds what the source has."""
        wait([self._submit("deployment", record.id, record.step_seconds)], FIRST_POLL_SECONDS)

    def _submit(self, target: Target, key: str, step_seconds: int) -> Future[None]:
        with self._lock:
            if (target, key) not in self._under_way:
                job = self._threads.submit(self._poll, target, key, step_seconds)
                self._under_way[target, key] = job
            return self._under_way[target, key]

    def _poll(self, target: Target, key: str, step_seconds: int) -> None:
        database, now = self._engine.database, time.time()
        settled = self.source.settled_slot(now, step_seconds)
        # When the next step will have settled.
        due = now + bisect_right(
            range(step_seconds),
            settled,
            key=lambda s: self.source.settled_slot(now + s, step_seconds),
        )
        try:
            if polls.claim(database, target, key, now, due) and not self._read(
                target, key, settled
            ):
                polls.claim(database, target, key, due, min(due, time.time() + RETRY_SECONDS))
        except NotFoundError:
            pass
        except Exception:
            self._engine.telemetry.failures.labels("poll").inc()
            log.exception("A poll failed", extra={target: key})
        finally:
            with self._lock:
                del self._under_way[target, key]

    def _read(self, target: Target, key: str, settled: int) -> bool:
        try:
            (self._read_deployment if target == "deployment" else self._read_watch)(key, settled)
        except RollwatchError as error:
            self._engine.telemetry.polls.labels("failed").inc()
            log.warning("The metrics source cannot be read: %s", error, extra={target: key})
            (self._engine if target == "deployment" else self._watcher).take_outage(key, str(error))
            return False
        self._engine.telemetry.polls.labels("read").inc()
        return True

    def _read_deployment(self, id: str, settled: int) -> None:
        record, source = self._engine.find(id), self.source
        step, scope = record.step_seconds, record.scope
        begins = first_slot(record.begins, step)
        if settled < begins:
            return
        history = None
        if not record.has_history:
            frames = [source.history(service, begins, step, scope) for service in record.services]
            history = [strip for frame in frames for strip in strips_of(frame)]
        end = min(settled, begins + self._engine.settings.service.limits.steps)
        first = max(begins, min(record.end // step, end) - REREAD_STEPS)
        services = record.services if first < end else ()
        live = [source.live(service, first, end, step, scope) for service in services]
        control = [source.control(service, first, end, step, scope) for service in services]
        points = Points.of_frames(live, [frame for frame in control if frame is not None])
        self._engine.take_poll(id, history, points)
        if self._engine.fleet.graph.knows(record.services):
            read_neighbours(self._engine, source, id)

    def _read_watch(self, service: str, settled: int) -> None:
        watch = self._watcher.find(service)
        step, past = watch.step_seconds, None
        if watch.scored_until is None:
            first = settled - 1
            past = self.source.history(service, first, step)
        else:
            first = watch.scored_until // step
        end = min(settled, first + self._engine.settings.service.limits.steps)
        if first < end:
            frame = self.source.whole_service(service, first, end, step)
            self._watcher.observe(service, Points.of_frames([frame]), past)
