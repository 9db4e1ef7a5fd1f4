"""A base for sources that tell versions apart by one tag or dimension, and count per step."""

import re
from abc import abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

import numpy as np

from rollwatch.core.cache import Cache
from rollwatch.core.records import Floats, ServiceFrame
from rollwatch.core.slices import LABELS, NODE, Dimension, dimension_of, whole_of
from rollwatch.settings.sources import HostedSettings
from rollwatch.sources.base import NO_SCOPE, MetricsSource, Scope
from rollwatch.sources.slices import bounded

Options = TypeVar("Options", bound=HostedSettings)
MOST_REMEMBERED = 20_000
# As the stores name what Prometheus' labels call otherwise.
DIMENSIONS: dict[str, Dimension] = {"FullPodName": "pod", "TaskId": "pod", "message": "part"}


def share(count: Floats, total: Floats) -> Floats:
    """A count is not reported while it is zero. No total is no data."""
    return np.asarray(np.nan_to_num(count) / np.where(total > 0, total, np.nan))


def _node_among(keys: Collection[str]) -> str | None:
    """Beside a pod's name, the host is its node."""
    if len(keys) != 2 or not any("pod" in key.lower() for key in keys):
        return None
    nodes = (key for key in keys if re.fullmatch(f"host|{NODE}", re.sub(r"[\W_]", "", key.lower())))
    return next(nodes, None)


def dimension_among(keys: Collection[str]) -> Dimension:
    """What a series that is split by these tags is a slice of."""
    found = {DIMENSIONS.get(key) or dimension_of(key) or "part" for key in keys}
    if found == {"pod"} or _node_among(keys):
        return "pod"
    return next((one for one in LABELS if one in found - {"pod"}), "part")


def slice_labels(tags: Mapping[str, str]) -> dict[str, str]:
    """A series' tags as the labels of a slice. Several make one value, such as `GET /cart`."""
    node = _node_among(tags)
    value = " ".join(text for key, text in tags.items() if key != node and text)
    return {dimension_among(tags): value} | ({"node": tags[node]} if node and tags[node] else {})


class HostedSource(MetricsSource[Options]):
    def __init__(self, settings: Options) -> None:
        super().__init__(settings)
        self._asked: Cache[Any] = Cache(MOST_REMEMBERED)
        """What the last reading of a revision had to look up, for links, which may ask nothing."""

    def _revision_in(self, scope: Scope) -> str | None:
        return (scope.get("revision") or None) if self.settings.by_revision else None

    @abstractmethod
    def _rows(
        self, name: str, revision: str | None, slots: range, step_seconds: int, pods: bool
    ) -> dict[str, Floats]:
        """Each metric's values and its slices', of one revision or else of the whole service."""

    @abstractmethod
    def _adds_up(self, metric: str) -> bool:
        """Whether a metric is the sum of its slices."""

    @abstractmethod
    def _tells_apart(self, metric: str) -> bool:
        """Whether a metric can be read for one revision."""

    def _name_of(self, service: str) -> str:
        whole = self.settings.service_name == "service"
        return service if whole else service.rpartition(".")[0] or service

    def _frame(
        self, service: str, revision: str | None, slots: range, step_seconds: int, pods: bool
    ) -> ServiceFrame:
        wholes = self.definitions
        rows = dict.fromkeys(wholes, np.empty(0))
        if slots:
            rows = self._rows(self._name_of(service), revision, slots, step_seconds, pods)
        metrics = sorted(name for name in rows if name in wholes or np.isfinite(rows[name]).any())
        values = np.array([rows[metric] for metric in metrics])
        values[np.isinf(values)] = np.nan
        frame = ServiceFrame(service, tuple(metrics), slots.start, step_seconds, values)
        return bounded(frame, set(filter(self._adds_up, wholes)))

    def whole_service(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame:
        return self._frame(service, None, range(first, end), step_seconds, pods=False)

    def live(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame:
        return self._frame(
            service, self._revision_in(scope), range(first, end), step_seconds, pods=True
        )

    def control(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame | None:
        new, stable = scope.get("revision"), scope.get("stable_revision")
        apart = {metric: self._tells_apart(metric) for metric in self.definitions}
        are_two = self.settings.by_revision and new and stable and new != stable
        if not (are_two and any(apart.values())):
            return None
        frame = self._frame(service, stable, range(first, end), step_seconds, pods=True)
        # The whole service is no control: it would excuse its own faults.
        frame.values[[not apart.get(one, apart.get(whole_of(one))) for one in frame.metrics]] = (
            np.nan
        )
        return frame
