"""How often the built-in judge stops an unchanged canary that has many routes and pods.

It is simulated, with 1 to 200 routes and 2 to 50 pods. A third have no stable pods to compare with.
"""

import argparse
import json
from collections import Counter
from typing import Any

import numpy as np

from benchmarks.sliced_service import Service
from benchmarks.unchanged_canaries import between
from rollwatch.core.records import Rollout
from rollwatch.decision.judge import Judge
from rollwatch.settings import Settings

ROUTES, PODS, VOLUMES, STEPS = (1, 200), (2, 50), (100, 3000), (10, 60)
WEIGHTS, HISTORIES = (0.05, 0.1, 0.25, 0.5), (0, 60, 240)
BANDS = (1, 10, 50)


def unchanged(seed: int) -> tuple[int, Rollout]:
    """Also the number of its routes."""
    rng = np.random.default_rng(seed)
    routes, pods = round(between(rng, *ROUTES)), round(between(rng, *PODS))
    has_stable = bool(rng.random() < 2 / 3)
    new_pods = max(round(pods * rng.choice(WEIGHTS)), 1) if has_stable else pods
    past = int(rng.choice(HISTORIES if has_stable else HISTORIES[1:]))
    volume, steps = between(rng, *VOLUMES), round(between(rng, *STEPS))
    return routes, Service(rng, routes, pods, new_pods).release(volume, past, steps, has_stable)


def measure(canaries: int, first_seed: int = 0) -> dict[str, Any]:
    judge, verdicts = Judge(None, Settings().decision), {band: Counter[str]() for band in BANDS}
    reasons = {}
    for seed in range(first_seed, first_seed + canaries):
        routes, rollout = unchanged(seed)
        said = judge.replay(rollout)
        verdicts[max(band for band in BANDS if band <= routes)][said.verdict] += 1
        if said.verdict == "rollback":
            reasons[seed] = said.reason
    total = sum(verdicts.values(), Counter())
    return {
        "canaries": canaries,
        "stopped": total["rollback"] / canaries,
        "waiting_at_the_end": total["waiting"] / canaries,
        "from_so_many_routes": verdicts,
        "reasons": reasons,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--canaries", type=int, default=5000)
    parser.add_argument("--first-seed", type=int, default=0)
    print(json.dumps(measure(**vars(parser.parse_args())), indent=2))
