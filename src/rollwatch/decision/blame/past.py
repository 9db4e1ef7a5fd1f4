"""The surroundings of past rollouts, taken from the dataset that holds them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from rollwatch.core.calls import MOST_NEIGHBOURS, CallGraph, listed
from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Rollout, SeriesKey, ServiceFrame
from rollwatch.decision.blame.excuses import Look
from rollwatch.decision.blame.reach import reach_of
from rollwatch.decision.blame.ruling import Ruling, rule_on
from rollwatch.decision.blame.troubles import Neighbour, Trouble, by_service, troubles_of
from rollwatch.decision.judge import Judge
from rollwatch.decision.memory import PastMemory
from rollwatch.decision.session import Session
from rollwatch.settings import Settings
from rollwatch.settings.decision import DecisionSettings

# Enough to tell a service's level and noise, at a small cost to the metrics source.
HISTORY_STEPS = 360


def graph_of(dataset: Dataset, settings: Settings) -> CallGraph:
    return CallGraph(dataset.dependencies, listed(settings.dependencies))


def _seen(session: Session, id: str | None, services: Sequence[str]) -> Neighbour:
    span = session.time_of(0), session.time_of(session.assessment.steps)
    return Neighbour(id, tuple(services), *span, troubles_of(session))


def whole_service(
    frame: ServiceFrame,
    first: int,
    end: int,
    definitions: Mapping[str, str],
    decision: DecisionSettings,
) -> Neighbour:
    """A service from the slot at which a rollout began, whether it is being released or not."""
    series = tuple(SeriesKey(frame.service, metric) for metric in frame.metrics)
    values = frame.between(first - HISTORY_STEPS, first), frame.between(first, end)
    rollout = Rollout(series, first, frame.step_seconds, *values, definitions=definitions)
    return _seen(Judge(None, decision).open(rollout), None, [frame.service])


class JointReplay:
    """Judges a dataset's rollouts together. It remembers each one that it has looked at."""

    def __init__(self, judge: Judge, dataset: Dataset, settings: Settings) -> None:
        self.judge, self.graph = judge, graph_of(dataset, settings)
        self.memory = PastMemory(dataset, settings)
        self._seen: dict[str, Neighbour] = {}

    def open(self, dataset: Dataset, deployment: Deployment) -> Session:
        return self.judge.open(self.memory.rollout(dataset, deployment))

    def rollout(self, dataset: Dataset, deployment: Deployment) -> Neighbour:
        if deployment.id not in self._seen:
            rollout = self.memory.rollout(dataset, deployment)
            # A model reads only the step that it was trained on.
            judge = (
                Judge(None, self.judge.decision) if dataset.is_coarser(deployment) else self.judge
            )
            session = judge.open(rollout)
            self._seen[deployment.id] = _seen(session, deployment.id, deployment.services)
        return self._seen[deployment.id]

    def rule_on(
        self, session: Session, dataset: Dataset, deployment: Deployment, warnings: bool = False
    ) -> Ruling:
        """Callers are only looked at for `warnings`, or where they can hold a rollout."""
        holds = any(one.others_worse == "hold" for one in session.roles.policies)
        near = _Around(self.graph, self, dataset, deployment, warnings or holds)
        return rule_on(session, deployment.services, near)


@dataclass
class _Around:
    graph: CallGraph
    replay: JointReplay
    dataset: Dataset
    deployment: Deployment
    with_callers: bool

    def _look(self, released: Sequence[str], adjacent: Sequence[str]) -> list[Neighbour]:
        dataset, decision = self.dataset.view_of(self.deployment), self.replay.judge.decision
        first, end = dataset.slots(self.deployment)
        beside = dataset.beside(self.deployment, released)
        found = [self.replay.rollout(self.dataset, one) for one in beside]
        return found + [
            whole_service(dataset.frame(name), first, end, dataset.definitions, decision)
            for name in adjacent[:MOST_NEIGHBOURS]
            if name in dataset.services
        ]

    def dependencies(self) -> list[Look]:
        reach = reach_of(self.graph, self.deployment.services)
        return [Look(self._look(list(reach.depths), reach.callees), reach.depths)]

    def callers(self, lately: int) -> list[list[Trouble]]:
        callers = reach_of(self.graph, self.deployment.services).callers
        seen = self._look(callers, callers) if self.with_callers else []
        return by_service((each for one in seen for each in one.troubles), callers)
