"""Replays past deployments through the judge that the service uses."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

from rollwatch.clock import first_slot
from rollwatch.data.dataset import Dataset
from rollwatch.data.records import Deployment, Incident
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


class Incidents:
    """A dataset's incidents, by the deployments that they overlap."""

    def __init__(self, dataset: Dataset) -> None:
        self._step = dataset.step_seconds
        self._by_service = defaultdict(list)
        for incident in dataset.incidents:
            self._by_service[incident.service].append(incident)

    def during(self, deployment: Deployment) -> list[Incident]:
        return [
            incident
            for service in deployment.services
            for incident in self._by_service.get(service, ())
            if incident.start < deployment.end and incident.end > deployment.start
        ]

    def onset(self, deployment: Deployment) -> int:
        """The live step at which the first of them began, or 0 where none is known."""
        start = min((incident.start for incident in self.during(deployment)), default=0)
        return max(first_slot(start, self._step) - first_slot(deployment.start, self._step), 0)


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
