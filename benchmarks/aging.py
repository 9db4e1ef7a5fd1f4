"""What an hourly ingest costs on an old lake and on a young one, and what a month of them leaves.

The data is synthetic: 10 services of 8 metrics, each released twice a week. An ingest is the four
steps from the sources to a data version, as Airflow runs them, with libraries already loaded.
"""

import json
import logging
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, ServiceFrame
from rollwatch.core.time import DAY, WEEK
from rollwatch.lake import revisions
from rollwatch.settings import Settings
from rollwatch.steps.graph import steps_of
from rollwatch.steps.operations import tasks
from rollwatch.steps.operations.request import Request
from rollwatch.steps.operations.tidying import prune

SERVICES = tuple(f"service-{number}" for number in range(10))
METRICS = tuple(f"metric_{number}" for number in range(8))
HOUR, RELEASE_SECONDS, TIMED_HOURS = 3600, WEEK // 2, 6


def add(settings: Settings, start: int, end: int) -> None:
    rng, shape = np.random.default_rng(start), (len(METRICS), (end - start) // 60)
    frames = [
        ServiceFrame(name, METRICS, start // 60, 60, rng.normal(9, 1, shape)) for name in SERVICES
    ]
    releases = [
        Deployment(f"{name}/{at}", (name,), at - 1800, at)
        for at in range(
            -(-(start + 1) // RELEASE_SECONDS) * RELEASE_SECONDS, end + 1, RELEASE_SECONDS
        )
        for name in SERVICES
    ]
    revisions.ingest(Dataset.of(frames, deployments=releases), settings, source="benchmark")


def ingest(settings: Settings, start: int, end: int) -> None:
    add(settings, start, end)
    request = Request(f"rollwatch_ingest-{end}", until=end)
    for step in steps_of("ingest"):
        tasks.run_task(step.name, request, settings)


def cost(settings: Settings, end: int) -> tuple[float, int]:
    began, written = time.process_time(), psutil.Process().io_counters().write_chars
    ingest(settings, end - HOUR, end)
    return time.process_time() - began, psutil.Process().io_counters().write_chars - written


def by_age(scratch: Path) -> dict:
    now = int(time.time()) // WEEK * WEEK - 4 * DAY
    cases = {
        "2_weeks": (2, {}),
        "52_weeks": (52, {}),
        "52_weeks_all_trained_on": (52, {"training_days": 400}),
    }
    homes = {
        name: Settings(home=scratch / name).changed(retention=one[1]) for name, one in cases.items()
    }
    for name, (weeks, _) in cases.items():
        ingest(homes[name], now - weeks * WEEK, now)
    hours = [
        {name: cost(homes[name], now + HOUR * (at + 1)) for name in cases}
        for at in range(TIMED_HOURS)
    ]
    found = {
        name: {
            "cpu_seconds": statistics.median(hour[name][0] for hour in hours),
            "written_mb": statistics.median(hour[name][1] for hour in hours) / 1e6,
        }
        for name in cases
    }
    for one in found.values():
        one["cpu_ratio"] = one["cpu_seconds"] / found["2_weeks"]["cpu_seconds"]
        one["written_ratio"] = one["written_mb"] / found["2_weeks"]["written_mb"]
    return found


def _files(folder: Path) -> dict[Path, os.stat_result]:
    return {path: path.stat() for path in folder.rglob("*") if path.is_file()}


def _megabytes(folder: Path) -> float:
    """A file with two names counts once."""
    return sum({one.st_ino: one.st_size for one in _files(folder).values()}.values()) / 1e6


def a_month(scratch: Path, days: int) -> dict:
    """It begins with a week of history. The clock, and the times of new files, are moved on."""
    settings, real = Settings(home=scratch / "month"), time.time
    now = int(real()) // HOUR * HOUR
    ingest(settings, now - WEEK, now)
    for hour in range(1, 24 * days + 1):
        began, ahead = real() - 1, hour * HOUR
        with patch.object(time, "time", lambda ahead=ahead: real() + ahead):
            ingest(settings, now + ahead - HOUR, now + ahead)
            if hour % 24 == 0:
                prune(settings, time.time())
        for path, facts in _files(settings.home).items():
            if began < facts.st_mtime < real() + 1:
                os.utime(path, (0, facts.st_mtime + ahead))
    once = Settings(home=scratch / "once")
    revisions.ingest(revisions.open_lake(settings), once, source="benchmark")
    stores, data = _megabytes(settings.home), _megabytes(once.home)
    parts = {path.name: _megabytes(path) for path in settings.home.iterdir() if path.is_dir()}
    return {"stores_mb": stores, "data_mb": data, "ratio": stores / data, "folders_mb": parts}


def measure(days: int = 30) -> dict:
    logging.getLogger("rollwatch").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        return by_age(Path(scratch)) | ({"month": a_month(Path(scratch), days)} if days else {})


if __name__ == "__main__":
    print(json.dumps(measure(*map(int, sys.argv[1:])), indent=2))
