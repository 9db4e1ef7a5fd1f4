"""Steps of a 38-metric service scored in a second by each detector, and that against TranAD.

The fleet is synthetic, and networks take a few steps only: scoring costs the same whatever the
weights are. `python -m benchmarks.detector_speed default tranad` measures just those.
"""

import json
import sys
import time
from collections.abc import Callable, Sequence

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.grid import clipped
from rollwatch.core.records import Incident, ServiceFrame
from rollwatch.detectors.catalog import BUILT_IN
from rollwatch.detectors.fitting import fit_detector
from rollwatch.settings import Settings

METRICS, STEP, DAY_STEPS = 38, 60, 1440
PAST, SCORED = 3 * DAY_STEPS, 3 * DAY_STEPS


def _fleet() -> Dataset:
    rng = np.random.default_rng(0)
    wave = np.sin(2 * np.pi * np.arange(PAST + SCORED) / DAY_STEPS)
    metrics = tuple(f"m{index:02}" for index in range(METRICS))
    frames, incidents = [], []
    for service in ("first", "second"):
        values = 10 + wave + rng.normal(0, 0.3, (METRICS, len(wave)))
        for first in range(PAST, len(wave), 400):
            values[rng.choice(METRICS, 3), first : first + 20] += 2
            incidents.append(Incident(service, first * STEP, (first + 20) * STEP))
        frames.append(ServiceFrame(service, metrics, 0, STEP, values))
    return Dataset.of(frames, incidents=incidents)


def _seconds(call: Callable[[], object], repeat: int = 3) -> float:
    times = []
    for _ in range(repeat):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return min(times)


def _speeds(name: str, dataset: Dataset) -> dict[str, float]:
    options = {"name": name, "training": {"steps": 2}, "threshold": {"max_steps": 100}}
    bundle = fit_detector(dataset, Settings().changed(detector=options, model={"device": "cpu"}))
    frame = dataset.frame("first")
    past, live = clipped(frame, 0, PAST), frame.values[:, PAST:]
    stream = bundle.stream(past)
    return {
        "adapt_ms": 1e3 * _seconds(lambda: bundle.stream(past)),
        "points_per_second": SCORED / _seconds(lambda: stream.push(live)),
        "one_step_ms": 1e3 * _seconds(lambda: stream.push(live[:, :1]), repeat=10),
    }


def measure(names: Sequence[str] = tuple(BUILT_IN)) -> dict:
    dataset = _fleet()
    speeds = {name: _speeds(name, dataset) for name in dict.fromkeys([*names, "tranad"])}
    for one in speeds.values():
        one["times_tranad"] = one["points_per_second"] / speeds["tranad"]["points_per_second"]
    return speeds


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1:] or tuple(BUILT_IN)), indent=2))
