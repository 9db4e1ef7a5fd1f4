"""Keeps the record of runs that the console shows. Failing to keep it fails no step."""

import time
from collections.abc import Mapping
from typing import Any

from rollwatch.core.progress import log
from rollwatch.errors import RollwatchError
from rollwatch.settings import Settings
from rollwatch.store import runs
from rollwatch.store.database import open_database

KEPT = ("data_version", "kind", "version", "files_set_aside", "files_ignored")
MOST_NAMES, LONGEST_SUMMARY = 500, 4000


def _shown(details: Mapping[str, Any]) -> dict[str, Any]:
    kept = {key: details[key] for key in KEPT if details.get(key)}
    if checked := details.get("validation"):
        aside = list(checked["set_aside"].items())
        kept["validation"] = {
            "set_aside": dict(aside[:MOST_NAMES]),
            "count": len(aside),
            "warnings": checked["warnings"][:MOST_NAMES],
        }
    return kept


def note(
    settings: Settings,
    run_id: str,
    step: str,
    status: runs.Status,
    summary: str = "",
    started_at: float | None = None,
    details: Mapping[str, Any] = {},
) -> None:
    """Without `started_at`, a step that is running keeps its start."""
    now = time.time()
    text = summary[:LONGEST_SUMMARY].replace("\0", " ").encode(errors="replace").decode()
    try:
        with open_database(settings) as database:
            if started_at is None:
                earlier = runs.steps_of(database, [run_id]).get(run_id, ())
                running = (one for one in earlier if (one.step, one.status) == (step, "running"))
                started_at = next((one.started_at for one in running), now)
            timing = started_at, now - started_at
            runs.put(
                database, runs.StepRecord(run_id, step, status, text, *timing, _shown(details))
            )
    except (RollwatchError, OSError) as error:
        log.warning("  The console will not show this step: %s", error)
