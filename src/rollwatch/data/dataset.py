"""A validated dataset, whose series are loaded one service at a time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from rollwatch.clock import WEEK, first_slot
from rollwatch.data.records import (
    Deployment,
    Floats,
    Incident,
    Label,
    Rollout,
    SeriesKey,
    ServiceFrame,
)


@dataclass(frozen=True)
class OwnSeries:
    """Series measured on one deployment's own pods, and on the stable pods beside them.

    A `live` frame that reaches back before the deployment's start also supplies its history.
    """

    live: Mapping[str, ServiceFrame] = field(default_factory=dict)
    control: Mapping[str, ServiceFrame] = field(default_factory=dict)


def _no_own_series(deployment: Deployment) -> OwnSeries:
    return OwnSeries()


def _rows(frame: ServiceFrame | None, metrics: tuple[str, ...], first: int, end: int) -> Floats:
    if frame is not None and frame.metrics == metrics:
        return frame.between(first, end)
    rows = np.full((len(metrics), end - first), np.nan)
    if frame is not None:
        rows[[metrics.index(metric) for metric in frame.metrics]] = frame.between(first, end)
    return rows


def _stacked(blocks: list[Floats], steps: int) -> Floats:
    return blocks[0] if len(blocks) == 1 else np.vstack([np.empty((0, steps)), *blocks])


@dataclass(frozen=True, eq=False)
class Dataset:
    """Tables in memory, and a way to load each service's frame.

    `frame` keeps only the last few services, so visit deployments in order of service.
    """

    step_seconds: int
    services: tuple[str, ...]
    frame: Callable[[str], ServiceFrame]
    deployments: tuple[Deployment, ...] = ()
    labels: tuple[Label, ...] = ()
    incidents: tuple[Incident, ...] = ()
    own_series: Callable[[Deployment], OwnSeries] = _no_own_series
    definitions: Mapping[str, str] = field(default_factory=dict)
    """What each metric means, such as its query, where that is known."""
    version: str | None = None

    def rollout(self, deployment: Deployment) -> Rollout:
        """A deployment's live steps and the week before them, with series in order of name."""
        first = first_slot(deployment.start, self.step_seconds)
        end = first_slot(deployment.end, self.step_seconds)
        oldest = first - WEEK // self.step_seconds
        own = self.own_series(deployment)
        series: list[SeriesKey] = []
        history, live, control = [], [], []
        for service in sorted(set(deployment.services)):
            shared = self.frame(service) if service in self.services else None
            pods, stable = own.live.get(service), own.control.get(service)
            frames = [frame for frame in (shared, pods, stable) if frame is not None]
            metrics = tuple(sorted({metric for frame in frames for metric in frame.metrics}))
            series += [SeriesKey(service, metric) for metric in metrics]
            past = pods if pods is not None and pods.first_slot < first else shared
            history.append(_rows(past, metrics, oldest, first))
            live.append(_rows(pods or shared, metrics, first, end))
            control.append(_rows(stable, metrics, first, end))
        return Rollout(
            series=tuple(series),
            first_slot=first,
            step_seconds=self.step_seconds,
            history=_stacked(history, first - oldest),
            live=_stacked(live, end - first),
            control=_stacked(control, end - first) if own.control else None,
            metadata=deployment.metadata,
        )
