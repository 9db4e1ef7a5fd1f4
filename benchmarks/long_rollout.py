"""What a step costs late in a long rollout, and beside a stray point, against an early step.

The data is synthetic. Each step is committed to SQLite, as the service does it.
"""

import json
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import ServiceFrame
from rollwatch.service.deployments.engine import Engine, Sent
from rollwatch.service.deployments.opening import Opening
from rollwatch.settings import Settings
from rollwatch.store.database import open_database
from rollwatch.store.points import Points, strips_of

FIRST, SERIES, EARLY, LATE, TIMED = 30_000_000, 47, 20, 10_000, 40
NAMES = ("latency_ms", "cpu_cores", "memory_bytes", "queue_lag")


class Case(NamedTuple):
    id: str
    series: int
    steps: int


def frame(series: int, first: int, steps: int) -> ServiceFrame:
    metrics = tuple(f"{NAMES[at % len(NAMES)]}_{at}" for at in range(series))
    values = np.random.default_rng(first + 1000).normal(100, 1, (series, steps))
    return ServiceFrame("shop", metrics, FIRST + first, 60, values)


def opened(engine: Engine, series: int, before: int, stray: bool = False) -> Case:
    id, history = f"{series}-{before}-{stray}", strips_of(frame(series, -500, 500))
    engine.open(Opening(id, ["shop"], FIRST * 60, 60, history=history))
    engine.observe(id, Points.of_frames([frame(series, 0, before)]))
    if stray:
        engine.observe(id, Points.of_frames([frame(1, LATE, 1)]))
    return Case(id, series, before)


def step_seconds(engine: Engine, case: Case, count: int) -> float:
    step = case.steps + count
    points, began = Points.of_frames([frame(case.series, step, 1)]), time.process_time()
    (said,) = engine.observe_many([Sent(case.id, lambda: points)])
    seconds = time.process_time() - began
    assert said.steps == step + 1
    return seconds


def measure() -> dict:
    with tempfile.TemporaryDirectory() as home:
        settings = Settings(home=Path(home))
        with open_database(settings) as database:
            engine = Engine(settings, database)
            engine.fleet.follow_lake()
            cases = [opened(engine, SERIES, EARLY), opened(engine, SERIES, LATE)]
            cases.append(opened(engine, SERIES, EARLY, stray=True))
            # In turn, so that all meet the same machine.
            seconds = [[step_seconds(engine, one, at) for one in cases] for at in range(TIMED)]
    early, late, stray = (1000 * np.median(seconds, axis=0)).tolist()
    return {"early_ms": early, "late_ratio": late / early, "stray_ratio": stray / early}


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
