"""The smallest rise in errors, and in latency, that a service's rollouts would have shown."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment
from rollwatch.decision.blame.past import JointReplay
from rollwatch.features.featurized import generator_for
from rollwatch.training.injection import FaultInjector, add_failures

ERROR_POINTS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50)
LATENCY_PERCENTS = (5, 10, 20, 30, 40, 50, 75, 100, 150, 200, 400, 900)
ROLLOUTS = 5


class Sensitivity(NamedTuple):
    """Infinite where even the largest is missed, and NaN where no such metric is judged."""

    error_points: float
    latency_percent: float


def _of_rollout(
    fleet: JointReplay, dataset: Dataset, deployment: Deployment, service: str
) -> Sensitivity:
    rollout = fleet.memory.rollout(dataset, deployment)
    session = fleet.judge.open(rollout)

    def smallest(sizes: Sequence[float], *kinds: str) -> float:
        for size in sizes:
            injector = FaultInjector(
                rollout, session.extractor, generator_for(deployment, 0), service
            )
            if not len(rows := injector.rows(*kinds)):
                return np.nan
            if "latency" in kinds:
                injector.scale(rows, 1 + size / 100)
            else:
                add_failures(injector, rows[0], size / 100)
            if session.update(injector.live, rollout.control).verdict == "rollback":
                return size
        return np.inf

    return Sensitivity(
        smallest(ERROR_POINTS, "errors", "success"), smallest(LATENCY_PERCENTS, "latency")
    )


def sensitivity(
    fleet: JointReplay, dataset: Dataset, passed: Sequence[Deployment], service: str
) -> Sensitivity:
    """What would have stopped most of the newest rollouts that passed, if there from the start."""
    newest = sorted(passed, key=lambda one: one.start)[-ROLLOUTS:]
    found = np.reshape([_of_rollout(fleet, dataset, one, service) for one in newest], (-1, 2))
    known = (np.sort(sizes[~np.isnan(sizes)]) for sizes in found.T)
    return Sensitivity(*(float(one[len(one) // 2]) if len(one) else np.nan for one in known))
