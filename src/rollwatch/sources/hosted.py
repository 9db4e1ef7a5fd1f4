"""A base for sources that tell versions apart by one tag or dimension, and count per step."""

from abc import abstractmethod
from typing import TypeVar

import numpy as np

from rollwatch.core.records import Floats, ServiceFrame
from rollwatch.settings.sources import HostedSettings
from rollwatch.sources.base import NO_SCOPE, MetricsSource, Scope

Options = TypeVar("Options", bound=HostedSettings)


def share(count: Floats, total: Floats) -> Floats:
    """A count is not reported while it is zero. No total is no data."""
    return np.asarray(np.nan_to_num(count) / np.where(total > 0, total, np.nan))


class HostedSource(MetricsSource[Options]):
    @abstractmethod
    def _rows(
        self, name: str, revision: str | None, slots: range, step_seconds: int
    ) -> dict[str, Floats]:
        """Each metric's values, of one revision or else of the whole service."""

    @abstractmethod
    def _tells_apart(self, metric: str) -> bool:
        """Whether a metric can be read for one revision."""

    def _name_of(self, service: str) -> str:
        whole = self.settings.service_name == "service"
        return service if whole else service.rpartition(".")[0] or service

    def _frame(
        self, service: str, revision: str | None, first: int, end: int, step_seconds: int
    ) -> ServiceFrame:
        metrics = tuple(self.definitions)
        values = np.full((len(metrics), max(end - first, 0)), np.nan)
        if first < end:
            rows = self._rows(self._name_of(service), revision, range(first, end), step_seconds)
            values[:] = [rows[metric] for metric in metrics]
        values[np.isinf(values)] = np.nan
        return ServiceFrame(service, metrics, first, step_seconds, values)

    def whole_service(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame:
        return self._frame(service, None, first, end, step_seconds)

    def live(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame:
        revision = scope.get("revision") if self.settings.by_revision else None
        return self._frame(service, revision or None, first, end, step_seconds)

    def control(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame | None:
        new, stable = scope.get("revision"), scope.get("stable_revision")
        apart = np.array([self._tells_apart(metric) for metric in self.definitions])
        if not (self.settings.by_revision and new and stable and new != stable and apart.any()):
            return None
        frame = self._frame(service, stable, first, end, step_seconds)
        # The whole service is no control: it would excuse its own faults.
        frame.values[~apart] = np.nan
        return frame
