"""Replays past deployments through the judge that the service uses."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Rollout
from rollwatch.decision.assessment import Assessment
from rollwatch.decision.blame.past import JointReplay
from rollwatch.decision.judge import Judge
from rollwatch.decision.session import Session
from rollwatch.evaluation.results import HARMFUL, Case, Kind
from rollwatch.features.featurized import generator_for
from rollwatch.settings import Settings
from rollwatch.training.batch import map_deployments
from rollwatch.training.injection import FAULTS, LAUNCHES, Changes, inject

CHANGES: dict[Kind, Changes] = {"injected": FAULTS, "launch": LAUNCHES}


def _together(
    fleet: JointReplay, session: Session, dataset: Dataset, one: Deployment
) -> Assessment:
    if fleet.graph.knows(one.services):
        return fleet.rule_on(session, dataset, one).assessment
    return session.assessment


def _replay_one(fleet: JointReplay, dataset: Dataset, deployment: Deployment) -> Assessment:
    return _together(fleet, fleet.open(dataset, deployment), dataset, deployment)


def replay(
    judge: Judge, dataset: Dataset, deployments: Sequence[Deployment], settings: Settings
) -> dict[str, Assessment]:
    """Each deployment's assessment, by id."""
    work = partial(_replay_one, JointReplay(judge, dataset, settings))
    assessments = map_deployments(work, dataset, deployments, settings, "replaying")
    return {one.id: assessment for one, assessment in zip(deployments, assessments, strict=True)}


def case_of(deployment: Deployment, kind: Kind, assessment: Assessment, onset: int) -> Case:
    decided = assessment.decided_step
    delay = None
    if kind in HARMFUL and decided is not None and decided >= onset:
        delay = decided - onset
    return Case(
        id=f"{kind}/{deployment.id}" if kind in CHANGES else deployment.id,
        services=deployment.services,
        start=deployment.start,
        kind=kind,
        score=assessment.score,
        verdict=assessment.verdict,
        delay=delay,
        succeeded=kind == "unlabelled" and deployment.outcome is not None,
    )


class Trial(NamedTuple):
    """What is asked of one deployment."""

    kind: Kind
    onset: int
    with_built_in: bool
    with_changes: bool


def _cases(
    fleet: JointReplay,
    trials: Mapping[str, Trial],
    seed: int,
    dataset: Dataset,
    deployment: Deployment,
) -> list[Case]:
    rollout, trial = fleet.memory.rollout(dataset, deployment), trials[deployment.id]
    judge = fleet.judge
    session = judge.open(rollout)
    if not (trial.with_built_in or trial.with_changes):
        said = _together(fleet, session, dataset, deployment)
        return [case_of(deployment, trial.kind, said, trial.onset)]
    built_in, rng = Judge(None, judge.decision).open(rollout), generator_for(deployment, seed)

    def case(kind: Kind, shown: Rollout, onset: int, change: str | None = None) -> Case:
        more: dict[str, object] = {"change": change}

        def verdict_of(judged: Session) -> Assessment:
            said = judged.update(shown.live, shown.control)
            # The neighbours never met an injected change.
            return said if change else _together(fleet, judged, dataset, deployment)

        if trial.with_built_in:
            more["built_in"] = verdict_of(built_in).verdict
        return case_of(deployment, kind, verdict_of(session), onset).model_copy(update=more)

    cases = [case(trial.kind, rollout, trial.onset)]
    for kind, changes in CHANGES.items() if trial.with_changes else ():
        # By the built-in judge's reading of the metrics, so that every model meets the same.
        if made := inject(rollout, rng, built_in.extractor, changes):
            cases.append(case(kind, made.rollout, made.onset, made.kind))
    return cases


def replay_trials(
    judge: Judge, dataset: Dataset, trials: Mapping[str, Trial], settings: Settings
) -> list[Case]:
    """The case of each deployment, followed by those of the changes that were injected into it."""
    deployments = [one for one in dataset.deployments if one.id in trials]
    work = partial(_cases, JointReplay(judge, dataset, settings), trials, settings.seed)
    return list(chain(*map_deployments(work, dataset, deployments, settings, "replaying")))
