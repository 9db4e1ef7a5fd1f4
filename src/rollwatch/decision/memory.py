"""The memory that each past rollout would have met, taken from the dataset that holds it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from rollwatch.core.agreement import scores_by_deployment
from rollwatch.core.calls import CallGraph, listed
from rollwatch.core.dataset import Dataset
from rollwatch.core.memory import LABEL_SECONDS, RELEASES, Span, Standing, Trace, recalled
from rollwatch.core.records import Deployment, Rollout, is_window
from rollwatch.decision.grading import Grading
from rollwatch.decision.traces import traces_of
from rollwatch.features.extractor import roles_of
from rollwatch.labels.bot import Bot
from rollwatch.labels.standing import standing
from rollwatch.settings import Settings
from rollwatch.settings.decision import DecisionSettings

Good = tuple[Deployment, Standing]


Measured = dict[tuple[str, int, int], list[Trace]]
_MEASURED = WeakKeyDictionary[object, tuple[object, Measured]]()


def _measured(dataset: Dataset, decision: DecisionSettings) -> Measured:
    """Shared by all that replay the same series, whatever their splits and labels."""
    basis = dataset.own_series, dataset.definitions, decision
    if _MEASURED.get(dataset.frame, (None,))[0] != basis:
        _MEASURED[dataset.frame] = basis, {}
    return _MEASURED[dataset.frame][1]


class PastMemory:
    """Each release is measured when it is first needed, and once."""

    def __init__(self, dataset: Dataset, settings: Settings) -> None:
        self._decision = settings.decision
        self._traces = _measured(dataset, settings.decision)
        scores, bot = scores_by_deployment(dataset.labels), Bot(dataset, settings)
        self._good, spans = defaultdict[str, list[Good]](list), defaultdict(list)
        for one in sorted(dataset.deployments, key=lambda one: (one.start, one.end, one.id)):
            found = standing(one, scores.get(one.id, ()), bot)
            for service in () if is_window(one.id) else set(one.services):
                spans[service].append(span := Span(service, one.start, one.end))
                if found and not any(map(span.is_same, dataset.struck)):
                    self._good[service].append((one, found))
        self._graph = CallGraph(dataset.dependencies, listed(settings.dependencies))
        self._good_ids = {one.id for own in self._good.values() for one, _ in own}
        for own in self._good.values():
            for place, (one, by) in enumerate(own):
                if by == "label" and self.is_beside_a_fault(dataset, one):
                    own[place] = one, "outcome"
        self._stored = defaultdict[str, list[Trace]](list)
        self._labelled = defaultdict[str, list[Trace]](list)
        for trace in dataset.remembered:
            if not any(map(trace.span.is_same, spans[trace.service])):
                self._stored[trace.service].append(trace)
            elif trace.forgives:
                self._labelled[trace.service].append(trace)

    def is_beside_a_fault(self, dataset: Dataset, deployment: Deployment) -> bool:
        """Beside a bad release of a dependency, "normal" says only whose fault it was."""
        near = dataset.beside(deployment, self._graph.dependencies(deployment.services))
        return any(other.id not in self._good_ids for other in near)

    def traces(self, dataset: Dataset, deployment: Deployment) -> list[Trace]:
        """What the built-in judge, with no memory, measures of any release."""
        if (key := (deployment.id, deployment.start, deployment.end)) not in self._traces:
            rollout = dataset.rollout(deployment)
            nothing = np.zeros(len(rollout.series), bool)
            grading = Grading(rollout, roles_of(rollout, self._decision), nothing)
            found = traces_of(grading, deployment.id, rollout.first_slot, nothing)
            self._traces[key] = [
                replace(one, start=deployment.start, end=deployment.end) for one in found
            ]
        return self._traces[key]

    def sources(self, service: str, start: int) -> list[Good]:
        """The releases that a rollout's memory may be made of."""
        ended = [good for good in self._good.get(service, ()) if good[0].end <= start]
        older = [
            (one, by)
            for one, by in ended[:-RELEASES]
            if by == "label" and start - one.end <= LABEL_SECONDS
        ]
        return older + ended[-RELEASES:]

    def sources_of(self, deployment: Deployment) -> list[Good]:
        services = sorted(set(deployment.services))
        return [good for one in services for good in self.sources(one, deployment.start)]

    def _of_service(self, dataset: Dataset, service: str, start: int) -> Iterator[Trace]:
        yield from self._stored.get(service, ())
        for one, by in self.sources(service, start):
            for trace in self.traces(dataset, one):
                if trace.service == service:
                    # Only the service knows what a model stopped it for.
                    same = (x for x in self._labelled[service] if x.span.is_same(trace.span))
                    yield next(same, None) or replace(trace, standing=by)

    def rollout(self, dataset: Dataset, deployment: Deployment) -> Rollout:
        memory = (
            trace
            for service in sorted(set(deployment.services))
            for trace in recalled(
                self._of_service(dataset, service, deployment.start), deployment.start
            )
        )
        return replace(dataset.rollout(deployment), memory=tuple(memory))
