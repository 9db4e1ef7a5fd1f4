"""What an hour's ingest of a folder costs when it holds 40 weeks, and when it holds two.

The data is synthetic: 8 services of 8 metrics, with a CSV file for each service and day, to which
every hour is appended. Where there are releases, each service has two a week, half are labelled,
and each timed hour has one. An ingest is the four steps up to a data version, with libraries
already loaded.
"""

import json
import logging
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from rollwatch.core.files import write_csv
from rollwatch.core.time import DAY, HOUR, WEEK
from rollwatch.settings import Settings
from rollwatch.steps.graph import steps_of
from rollwatch.steps.operations import tasks
from rollwatch.steps.operations.request import Request

SERVICES = tuple(f"service-{number}" for number in range(8))
METRICS = tuple(f"metric_{number}" for number in range(8))
AGES, TIMED_HOURS = (2, 40), 8


def _append(folder: Path, start: int, end: int) -> None:
    """Points of one day."""
    rng, times = np.random.default_rng(start), np.arange(start, end, 60)
    for service in SERVICES:
        path = folder / "metrics" / str(start // DAY) / f"{service}.csv"
        path.parent.mkdir(parents=True, exist_ok=True)
        values = {name: rng.normal(9, 1, len(times)).round(2) for name in METRICS}
        options = csv.WriteOptions(include_header=not path.exists())
        with path.open("ab") as file:
            csv.write_csv(pa.table({"timestamp": times, **values}), file, options)


def _list_releases(folder: Path, start: int, end: int) -> None:
    releases = [
        (f"{service}-{at}", service, at - 1800, at)
        for number, service in enumerate(SERVICES)
        for at in range(start + WEEK // 2 + (number + 2) * HOUR, end + 1, WEEK // 2)
    ]
    # In order of time, so that a new release leaves the labels of the others as they were.
    releases.sort(key=lambda one: one[2])
    draws = np.random.default_rng(0).random(len(releases))
    labels = [
        (id, "sre", 3 if draw < 0.05 else 0)
        for (id, *_), draw in zip(releases, draws, strict=True)
        if draw < 0.5
    ]
    write_csv(folder / "deployments.csv", ("deployment_id", "services", "start", "end"), releases)
    write_csv(folder / "labels.csv", ("deployment_id", "labeler", "score"), labels)


class Case:
    def __init__(self, scratch: Path, weeks: int, now: int, with_releases: bool) -> None:
        self._folder, self._start, self._end = scratch / "data", now - weeks * WEEK, now
        self._settings = Settings(home=scratch / "home").changed(
            orchestration={"sources": [str(self._folder)]}
        )
        self._with_releases = with_releases
        for day in range(self._start, now, DAY):
            _append(self._folder, day, day + DAY)

    def next_hour(self) -> float:
        """The CPU seconds of its ingest."""
        _append(self._folder, self._end, self._end + HOUR)
        self._end += HOUR
        if self._with_releases:
            _list_releases(self._folder, self._start, self._end)
        began, request = time.process_time(), Request(f"ingest-{self._end}", until=self._end)
        for step in steps_of("ingest"):
            tasks.run_task(step.name, request, self._settings)
        return time.process_time() - began


def by_age(with_releases: bool) -> dict:
    now = int(time.time()) // WEEK * WEEK - 4 * DAY
    with tempfile.TemporaryDirectory() as scratch:
        cases = [Case(Path(scratch, str(weeks)), weeks, now, with_releases) for weeks in AGES]
        _, *hours = ([case.next_hour() for case in cases] for _ in range(1 + TIMED_HOURS))
    # Not the median, which would leave out the collector's passes.
    young, old = map(statistics.mean, zip(*hours, strict=True))
    return {"cpu_seconds": dict(zip(AGES, (young, old), strict=True)), "cpu_ratio": old / young}


def measure() -> dict:
    logging.getLogger("rollwatch").setLevel(logging.ERROR)
    return {"metrics_only": by_age(False), "with_releases": by_age(True)}


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
