"""Keeps the record of runs that the console shows. Failing to keep it fails no step."""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from rollwatch.core.progress import log
from rollwatch.errors import RollwatchError
from rollwatch.settings import Settings
from rollwatch.store import runs
from rollwatch.store.database import open_database

KEPT = ("data_version", "kind", "version", "status", "standing", "files_set_aside", "files_ignored")
LONGEST_SUMMARY = 4000
BEAT_SECONDS, SILENCE_SECONDS = 10, 45


def note(
    settings: Settings,
    run_id: str,
    step: str,
    status: runs.Status,
    summary: str = "",
    details: Mapping[str, Any] = {},
    link: str | None = None,
    silence: float = SILENCE_SECONDS,
) -> None:
    """A step that is under way, and then says nothing for `silence` seconds, shows as stopped."""
    now = time.time()
    text = summary[:LONGEST_SUMMARY].replace("\0", " ").encode(errors="replace").decode()
    try:
        with open_database(settings) as database:
            earlier = runs.step_of(database, run_id, step)
            earlier = earlier or runs.StepRecord(run_id, step, "running", "", now)
            goes_on = earlier.status in (("waiting",) if status == "running" else runs.UNDER_WAY)
            started_at = earlier.started_at if goes_on else now
            record = runs.StepRecord(
                run_id,
                step,
                status,
                text,
                started_at,
                seconds=now - started_at,
                details={key: details[key] for key in KEPT if details.get(key)},
                first_started_at=earlier.first_started_at or earlier.started_at,
                expires_at=now + silence,
                link=link or earlier.link,
            )
            runs.put(database, record)
    except (RollwatchError, OSError) as error:
        log.warning("  The console will not show this step: %s", error)


@contextmanager
def running(settings: Settings, run_id: str, step: str, link: str | None = None) -> Iterator[None]:
    """Keeps showing that the step is alive, since one that is killed leaves no last word."""
    ended = threading.Event()

    def beat() -> None:
        while not ended.wait(BEAT_SECONDS):
            with suppress(RollwatchError, OSError), open_database(settings) as database:
                now = time.time()
                runs.renew(database, run_id, step, now, now + SILENCE_SECONDS)

    note(settings, run_id, step, "running", link=link)
    threading.Thread(target=beat, name="journal", daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def last_record(settings: Settings, run_id: str, step: str) -> runs.StepRecord | None:
    with suppress(RollwatchError, OSError), open_database(settings) as database:
        return runs.step_of(database, run_id, step)
    return None


def begin_anew(settings: Settings, run_id: str) -> None:
    """For a run that takes up the newest data: what it trains is new, though the run is old."""
    with suppress(RollwatchError, OSError), open_database(settings) as database:
        runs.begin_anew(database, run_id, time.time())
