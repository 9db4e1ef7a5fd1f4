"""Which incidents a deployment met."""

from collections import defaultdict

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Incident
from rollwatch.core.time import first_slot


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

    def beginning(self, service: str, start: int, end: int) -> bool:
        return any(start <= one.start < end for one in self._by_service.get(service, ()))

    def onset(self, deployment: Deployment) -> int:
        """The live step at which the first of them began, or 0 where none is known."""
        start = min((incident.start for incident in self.during(deployment)), default=0)
        return max(first_slot(start, self._step) - first_slot(deployment.start, self._step), 0)
