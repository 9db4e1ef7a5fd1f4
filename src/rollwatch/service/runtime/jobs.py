"""The service's background work. Each job has a thread, so a slow one holds up no other."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rollwatch.core.time import DAY
from rollwatch.errors import RollwatchError
from rollwatch.notifications.delivery import deliver
from rollwatch.service.deployments import chronicle, events
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.pulse import BEAT_SECONDS
from rollwatch.service.runtime.reloading import Reloader
from rollwatch.service.runtime.shadow import score_in_shadow
from rollwatch.service.watches.watcher import Watcher
from rollwatch.settings.following import SettingsFile
from rollwatch.store import deployments, outbox
from rollwatch.store.retention import prune_database

log = logging.getLogger(__name__)
ROWS_A_ROUND = 100
TIDY_ROUNDS, SOURCE_ROUNDS = 5, 30
# Requests rely on what these read, so their first round does not wait.
AT_ONCE = ("lake", "calls", "pulse", "poll")
MESSAGE_DAYS, RETENTION_SECONDS = 30, 6 * 3600
# Often, since commits queue at the disk behind a large checkpoint.
CHECKPOINT_SECONDS = 0.2


def tidy(engine: Engine) -> None:
    """Expires and prunes, and frees the memory of what other replicas have closed."""
    settings, database, now = engine.settings.service, engine.database, time.time()
    # Nobody could ask about a deployment while the service was down.
    if now - engine.clock().up_since > min(
        settings.expire_seconds, settings.waiting_deadline_seconds
    ):
        for record in deployments.abandoned(database, now - settings.expire_seconds, ROWS_A_ROUND):
            engine.apply(record.id, events.Abandoned(record.touched_at))
    prune_database(engine.settings, database, now, engine.fleet.past, limit=ROWS_A_ROUND)
    outbox.forget(database, now - MESSAGE_DAYS * DAY)
    cached = engine.sessions.cache.names()
    for id in set(cached) - deployments.open_ids(database):
        engine.sessions.cache.drop(id)


def _apply_retention(engine: Engine) -> None:
    """For installations with no daily DAG. Beside one, it finds nothing to do."""
    from rollwatch.steps.operations import tidying

    tidying.prune(engine.settings, time.time())


def _deliver(engine: Engine) -> bool:
    results = deliver(engine.database, engine.settings)
    for result in results:
        engine.telemetry.webhooks.labels(result).inc()
    return bool(results)


def _follow_waiting(engine: Engine) -> None:
    """What waits is decided, and people hear of what has changed, though nobody asks."""
    database, settings = engine.database, engine.settings
    for id in deployments.lagging(database):
        engine.apply(id, events.Reconsidered())
    if not settings.notifications.receivers:
        return
    since = time.time() - settings.service.waiting_deadline_seconds
    for record in deployments.unsettled(database, since):
        if (
            chronicle.stance_of(record, engine.standing(record, None, engine.clock()))
            != record.stance
        ):
            engine.apply(record.id, events.TimePassed())


def _look_up_names(engine: Engine) -> None:
    engine.misspellings.refresh(engine.poller.source if engine.poller else None)


def _repeat(
    name: str, job: Callable[[], object], pause: float, engine: Engine, stop: threading.Event
) -> None:
    """A job that returns something true has more to do, and goes on without a pause."""
    last_problem: str | None = None
    more: object = name in AT_ONCE
    while not stop.wait(0 if more else pause):
        try:
            more, last_problem = job(), None
        except Exception as error:
            engine.telemetry.failures.labels(name).inc()
            if str(error) != last_problem:
                unforeseen = not isinstance(error, RollwatchError)
                log.error("%s", error, extra={"job": name}, exc_info=unforeseen)
            more, last_problem = None, str(error)


@contextmanager
def background_work(engine: Engine, watcher: Watcher, file: SettingsFile | None) -> Iterator[None]:
    settings, poller = engine.settings.service, None
    pause = settings.refresh_seconds
    jobs: dict[str, tuple[Callable[[], object], float]] = {
        "registry": (engine.models.refresh, pause),
        "pulse": (engine.pulse.beat, BEAT_SECONDS),
        "warm-up": (engine.models.warm_up, pause),
        "shadow": (lambda: score_in_shadow(engine), pause),
        "webhook": (lambda: _deliver(engine), pause),
        "waiting": (lambda: _follow_waiting(engine), pause),
        "memory": (engine.remember, TIDY_ROUNDS * pause),
        "releases": (watcher.follow_releases, pause),
        "lake": (engine.fleet.follow_lake, TIDY_ROUNDS * pause),
        "retention": (lambda: _apply_retention(engine), RETENTION_SECONDS),
        "checkpoint": (engine.database.checkpoint, CHECKPOINT_SECONDS),
        "tidy": (lambda: tidy(engine), TIDY_ROUNDS * pause),
        "names": (lambda: _look_up_names(engine), pause),
    }
    if file is not None:
        jobs["settings"] = Reloader(engine, file).follow, pause
    if engine.settings.source_name is not None:
        from rollwatch.service.runtime.polling import Poller

        engine.poller = poller = Poller(engine, watcher)
        source = poller.source
        jobs["calls"] = lambda: engine.fleet.follow_source(source), SOURCE_ROUNDS * pause
        jobs["poll"] = poller.poll_due, min(pause, 0.5)
        jobs["closed"] = poller.forget_closed, SOURCE_ROUNDS * pause
    stop = threading.Event()
    threads = [
        threading.Thread(target=_repeat, name=name, args=(name, job, seconds, engine, stop))
        for name, (job, seconds) in jobs.items()
    ]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        if poller is not None:
            # A job may be waiting for the source.
            poller.hang_up()
        for thread in threads:
            thread.join()
        if poller is not None:
            poller.close()
