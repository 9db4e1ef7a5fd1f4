"""Replays past deployments through the judge that the service uses."""

from collections.abc import Sequence
from functools import partial

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment
from rollwatch.decision.assessment import Assessment
from rollwatch.decision.judge import Judge
from rollwatch.evaluation.results import Case, Kind
from rollwatch.features.batch import map_deployments
from rollwatch.features.examples import generator_for
from rollwatch.features.extractor import Extractor
from rollwatch.features.injection import inject
from rollwatch.features.spec import FeatureSpec
from rollwatch.settings import Settings

INJECTED_PREFIX = "injected/"


def _replay_one(judge: Judge, dataset: Dataset, deployment: Deployment) -> Assessment:
    return judge.replay(dataset.rollout(deployment))


def replay(
    judge: Judge, dataset: Dataset, deployments: Sequence[Deployment], settings: Settings
) -> dict[str, Assessment]:
    """Each deployment's assessment, by id."""
    work = partial(_replay_one, judge)
    assessments = map_deployments(work, dataset, deployments, settings, "replaying")
    return {one.id: assessment for one, assessment in zip(deployments, assessments, strict=True)}


def case_of(deployment: Deployment, kind: Kind, assessment: Assessment, onset: int) -> Case:
    decided = assessment.decided_step
    delay = None
    if kind in ("faulty", "injected") and decided is not None and decided >= onset:
        delay = decided - onset
    return Case(
        id=INJECTED_PREFIX + deployment.id if kind == "injected" else deployment.id,
        services=deployment.services,
        start=deployment.start,
        kind=kind,
        score=assessment.score,
        verdict=assessment.verdict,
        delay=delay,
    )


def _replay_with_fault(
    judge: Judge, seed: int, dataset: Dataset, deployment: Deployment
) -> Case | None:
    rollout = dataset.rollout(deployment)
    spec = FeatureSpec(step_seconds=rollout.step_seconds, families=("relative",))
    extractor = Extractor(spec, rollout, judge.decision)
    fault = inject(rollout, generator_for(deployment, seed), extractor)
    if fault is None:
        return None
    return case_of(deployment, "injected", judge.replay(fault.rollout), fault.onset)


def replay_injected(
    judge: Judge, dataset: Dataset, deployments: Sequence[Deployment], settings: Settings
) -> list[Case]:
    """Adds one fault to each deployment that can carry one. Every model meets the same faults."""
    work = partial(_replay_with_fault, judge, settings.seed)
    cases = map_deployments(work, dataset, deployments, settings, "replaying injected faults")
    return [case for case in cases if case is not None]
