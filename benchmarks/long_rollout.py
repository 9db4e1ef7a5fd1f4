"""What a step costs late in a long rollout, and beside a stray point, against an early step.

The data is synthetic. Each step is committed to SQLite, as the service does it.
"""

import json
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

from rollwatch.core.records import ServiceFrame
from rollwatch.service.deployments.engine import Engine, Sent
from rollwatch.service.deployments.opening import Opening
from rollwatch.settings import Settings
from rollwatch.store.database import open_database
from rollwatch.store.points import Points, strips_of

FIRST, TIMED, LATE = 30_000_000, 40, 10_000
NAMES = ("latency_ms", "cpu_cores", "memory_bytes", "queue_lag")


def frame(series: int, first: int, steps: int) -> ServiceFrame:
    metrics = tuple(f"{NAMES[at % len(NAMES)]}_{at}" for at in range(series))
    values = np.random.default_rng(first + 1000).normal(100, 1, (series, steps))
    return ServiceFrame("shop", metrics, FIRST + first, 60, values)


def step_ms(engine: Engine, series: int, before: int, stray: bool = False) -> float:
    id, history = f"{series}-{before}-{stray}", strips_of(frame(series, -500, 500))
    engine.open(Opening(id, ["shop"], FIRST * 60, 60, history=history))
    engine.observe(id, Points.of_frames([frame(series, 0, before)]))
    if stray:
        engine.observe(id, Points.of_frames([frame(1, LATE, 1)]))
    seconds = []
    for step in range(before, before + TIMED):
        points, began = Points.of_frames([frame(series, step, 1)]), time.process_time()
        (said,) = engine.observe_many([Sent(id, lambda points=points: points)])
        seconds.append(time.process_time() - began)
        assert said.steps == step + 1
    return 1000 * statistics.median(seconds)


def measure() -> dict:
    with tempfile.TemporaryDirectory() as home:
        settings = Settings(home=Path(home))
        with open_database(settings) as database:
            engine = Engine(settings, database)
            engine.fleet.follow_lake()
            early, late = (step_ms(engine, 8, before) for before in (20, LATE))
            plain, stray = (step_ms(engine, 1000, 20, stray) for stray in (False, True))
    return {"early_ms": early, "late_ratio": late / early, "stray_ratio": stray / plain}


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
