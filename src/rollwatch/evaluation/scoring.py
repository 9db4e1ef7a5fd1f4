"""Replays deployments to one row each: for `rollwatch score` and the console's lists."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rollwatch.core.bundles import check_fit
from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment
from rollwatch.decision.blame.past import JointReplay
from rollwatch.decision.judge import Judge
from rollwatch.explain.records import Explanation
from rollwatch.explain.rollout import explain
from rollwatch.models.bundle import Bundle
from rollwatch.settings import Settings
from rollwatch.training.batch import map_deployments


@dataclass(frozen=True)
class Scored:
    """`score` is the highest reached, and `decided_at` the step of a rollback."""

    deployment_id: str
    score: float
    verdict: str
    decided_at: int | None
    explanation: Explanation
    embedding: list[float] | None = None


def _score(fleet: JointReplay, for_lists: bool, dataset: Dataset, deployment: Deployment) -> Scored:
    session = fleet.open(dataset, deployment)
    said = fleet.rule_on(session, dataset, deployment).assessment
    explained = said.verdict == "rollback" or not for_lists
    embedding = session.embedding() if for_lists else None
    return Scored(
        deployment_id=deployment.id,
        score=said.score,
        verdict=said.verdict,
        decided_at=None if said.decided_step is None else session.time_of(said.decided_step),
        explanation=explain(session) if explained else Explanation(),
        embedding=None if embedding is None else np.asarray(embedding, float).tolist(),
    )


def score_deployments(
    bundle: Bundle | None,
    dataset: Dataset,
    deployments: Sequence[Deployment],
    settings: Settings,
    *,
    for_lists: bool = False,
) -> list[Scored]:
    """With `for_lists`, each gets its embedding, and only rollbacks are explained."""
    if bundle:
        check_fit("model", bundle, dataset)
    work = partial(
        _score, JointReplay(Judge(bundle, settings.decision), dataset, settings), for_lists
    )
    return map_deployments(work, dataset, deployments, settings, "replaying")
