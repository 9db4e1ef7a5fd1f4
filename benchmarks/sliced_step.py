"""What a step costs with 50 routes, against the same rollout with none.

The data is synthetic: five series for each route, beside four new pods and four stable ones. Each
step is judged and committed to SQLite, as the service does it.
"""

import json
import statistics
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.sliced_service import FIRST_SLOT, SERVICE, Service
from rollwatch.core.records import Rollout, ServiceFrame
from rollwatch.service.deployments.engine import Engine, Sent
from rollwatch.service.deployments.opening import Opening
from rollwatch.settings import Settings
from rollwatch.store.database import open_database
from rollwatch.store.points import Points, strips_of

ROUTES, PAST, STEPS, UNTIMED = 50, 360, 60, 10


def without(rollout: Rollout, *labels: str) -> Rollout:
    rows = [at for at, key in enumerate(rollout.series) if not any(x in key.metric for x in labels)]
    arrays = {name: getattr(rollout, name)[rows] for name in ("history", "live", "control")}
    return replace(rollout, series=tuple(rollout.series[at] for at in rows), **arrays)


def frame(rollout: Rollout, values: np.ndarray, first: int) -> ServiceFrame:
    metrics = tuple(key.metric for key in rollout.series)
    return ServiceFrame(SERVICE, metrics, FIRST_SLOT + first, 60, values)


def step_seconds(engine: Engine, id: str, rollout: Rollout, step: int) -> float:
    live, control = (
        [frame(rollout, one[:, [step]], step)] for one in (rollout.live, rollout.control)
    )
    began = time.process_time()
    (said,) = engine.observe_many([Sent(id, lambda: Points.of_frames(live, control))])
    seconds = time.process_time() - began
    assert (said.steps, said.verdict == "rollback") == (step + 1, False)
    return seconds


def measure() -> dict:
    whole = Service(np.random.default_rng(0), ROUTES, 8, 4).release(6000, PAST, STEPS)
    rollouts = {
        "routes_and_pods": whole,
        "pods": without(whole, "route="),
        "routes": without(whole, "pod=", "message="),
        "neither": without(whole, "{"),
    }
    seconds: dict[str, list[float]] = {id: [] for id in rollouts}
    with tempfile.TemporaryDirectory() as home:
        settings = Settings(home=Path(home))
        with open_database(settings) as database:
            engine = Engine(settings, database)
            engine.fleet.follow_lake()
            for id, one in rollouts.items():
                history = strips_of(frame(one, one.history, -PAST))
                engine.open(Opening(id, [SERVICE], FIRST_SLOT * 60, 60, history=history))
                engine.observe(id, Points.of_frames([frame(one, one.live[:, :1], 0)]))
            # In turn, so that all meet the same machine.
            for step in range(1, STEPS):
                for id, one in rollouts.items():
                    seconds[id].append(step_seconds(engine, id, one, step))
    ms = {id: 1000 * statistics.median(own[UNTIMED:]) for id, own in seconds.items()}
    return {
        "ms": ms,
        "series": {id: len(one.series) for id, one in rollouts.items()},
        "routes_ratio": ms["routes"] / ms["neither"],
        "routes_ratio_beside_pods": ms["routes_and_pods"] / ms["pods"],
    }


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
