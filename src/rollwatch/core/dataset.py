"""A validated dataset, whose series are loaded one service at a time."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from rollwatch.core.cache import Cache
from rollwatch.core.expected import renamed
from rollwatch.core.memory import Span, Trace
from rollwatch.core.records import (
    Dependency,
    Deployment,
    FalseAlarm,
    Flags,
    Floats,
    Incident,
    Label,
    Rollout,
    SeriesKey,
    ServiceFrame,
    is_window,
)
from rollwatch.core.slices import history_steps, slice_of
from rollwatch.core.time import WEEK, first_slot

CACHED_BYTES = 512 * 2**20


@dataclass(frozen=True)
class OwnSeries:
    """Series measured on one deployment's own pods, and on the stable pods beside them.

    A `live` frame that reaches back before the deployment's start also supplies its history.
    """

    live: Mapping[str, ServiceFrame] = field(default_factory=dict)
    control: Mapping[str, ServiceFrame] = field(default_factory=dict)


def _no_own_series(deployment: Deployment) -> OwnSeries:
    return OwnSeries()


def _own_series_in(own: Mapping[str, OwnSeries], deployment: Deployment) -> OwnSeries:
    return own.get(deployment.id, OwnSeries())


class FrameCache:
    """Keeps the frames that were loaded last. Threads may share it; a copy starts empty."""

    def __init__(self, load: Callable[[str], ServiceFrame]) -> None:
        self._load = load
        self._frames: Cache[ServiceFrame] = Cache(CACHED_BYTES)
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return FrameCache, (self._load,)

    def __call__(self, service: str) -> ServiceFrame:
        with self._lock:
            if (frame := self._frames.get(service)) is None:
                frame = self._load(service)
                # However large they are, the last two stay.
                self._frames.put(service, frame, min(frame.values.nbytes, CACHED_BYTES // 2))
            return frame


def _rows(frame: ServiceFrame | None, metrics: tuple[str, ...], first: int, end: int) -> Floats:
    if frame is not None and frame.metrics == metrics:
        return frame.between(first, end)
    rows = np.full((len(metrics), end - first), np.nan)
    if frame is not None:
        places = {metric: place for place, metric in enumerate(metrics)}
        own = [row for row, metric in enumerate(frame.metrics) if metric in places]
        rows[[places[frame.metrics[row]] for row in own]] = frame.between(first, end)[own]
    return rows


def _held(frame: ServiceFrame, first: int, end: int) -> Iterable[str]:
    """Its metrics, less the slices of other times, such as pods that are long gone."""
    values = frame.values[:, max(first - frame.first_slot, 0) : max(end - frame.first_slot, 0)]
    rows = zip(frame.metrics, values, strict=True)
    return (name for name, row in rows if not slice_of(name) or np.isfinite(row).any())


def _past(
    shared: ServiceFrame | None, pods: ServiceFrame | None, first: int
) -> ServiceFrame | None:
    return pods if pods is not None and pods.first_slot < first else shared


def _reported(frame: ServiceFrame | None, first: int, end: int) -> Flags:
    flags = np.zeros(end - first, dtype=bool)
    if frame is not None and (low := max(first, frame.first_slot)) < min(end, frame.end_slot):
        held = frame.reported[low - frame.first_slot : end - frame.first_slot]
        flags[low - first : low - first + len(held)] = held
    return flags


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
    notes: tuple[str, ...] = ()
    """What the reader assumed or left out, as sentences for the user."""
    places: Mapping[str, str] = field(default_factory=dict)
    """The file and line of each deployment, where it was read from a file."""
    false_alarms: tuple[FalseAlarm, ...] = ()
    dependencies: tuple[Dependency, ...] = ()
    other_steps: Mapping[str, int] = field(default_factory=dict)
    """By id, the step of each deployment that was measured at another."""
    on_step: "Callable[[int], Dataset] | None" = None
    """The same data, read at another step."""
    remembered: tuple[Trace, ...] = ()
    """The good releases in an installation's memory, for a replay to add to the dataset's own."""
    struck: tuple[Span, ...] = ()
    """The releases that people have struck out of that memory."""
    late_faults: tuple[Span, ...] = ()
    """The releases after which the installation found harm."""

    @classmethod
    def of(
        cls,
        frames: Iterable[ServiceFrame],
        *,
        step_seconds: int | None = None,
        deployments: Iterable[Deployment] = (),
        labels: Iterable[Label] = (),
        incidents: Iterable[Incident] = (),
        own: Mapping[str, OwnSeries] | None = None,
        definitions: Mapping[str, str] | None = None,
    ) -> Self:
        """A dataset held in memory. `own` is by deployment id."""
        by_service = {frame.service: frame for frame in frames}
        return cls(
            step_seconds=step_seconds or next(iter(by_service.values())).step_seconds,
            services=tuple(sorted(by_service)),
            frame=by_service.__getitem__,
            deployments=tuple(deployments),
            labels=tuple(labels),
            incidents=tuple(incidents),
            own_series=partial(_own_series_in, own or {}),
            definitions=dict(definitions or {}),
        )

    @cached_property
    def _releases(self) -> dict[str, list[Deployment]]:
        releases = defaultdict(list)
        for one in self.deployments:
            for service in () if is_window(one.id) else one.services:
                releases[service].append(one)
        return releases

    @cached_property
    def _views(self) -> dict[int, "Dataset"]:
        return {}

    def is_coarser(self, deployment: Deployment) -> bool:
        return self.other_steps.get(deployment.id, 0) > self.step_seconds

    def view_of(self, deployment: Deployment) -> "Dataset":
        """This dataset, or the same at the deployment's step if it would be mostly gaps here."""
        if not (self.on_step and self.is_coarser(deployment)):
            return self
        if (step := self.other_steps[deployment.id]) not in self._views:
            self._views[step] = self.on_step(step)
        return self._views[step]

    def beside(self, deployment: Deployment, services: Iterable[str]) -> list[Deployment]:
        """The other releases of these services that ran at some moment of a deployment."""
        found = {
            one.id: one
            for service in services
            for one in self._releases.get(service, ())
            if one.start < deployment.end and deployment.start < one.end
        }
        return [one for id, one in sorted(found.items()) if id != deployment.id]

    def _frames_of(
        self, service: str, own: OwnSeries
    ) -> tuple[ServiceFrame | None, ServiceFrame | None, ServiceFrame | None]:
        shared = self.frame(service) if service in self.services else None
        return shared, own.live.get(service), own.control.get(service)

    def slots(self, deployment: Deployment, own: OwnSeries | None = None) -> tuple[int, int]:
        """The first slot whose points fall inside a deployment, and the one after its last."""
        own = own or self.own_series(deployment)
        found = (self._frames_of(service, own) for service in sorted(deployment.services))
        phase = next((frame.phase_seconds for each in found for frame in each if frame), 0)
        return (
            first_slot(deployment.start - phase, self.step_seconds),
            first_slot(deployment.end - phase, self.step_seconds),
        )

    def reported(self, deployment: Deployment, steps_before: int = 0) -> dict[str, Flags]:
        """By service, which steps have any value: some before the start, then the live ones."""
        if (view := self.view_of(deployment)) is not self:
            return view.reported(deployment, steps_before)
        own = self.own_series(deployment)
        first, end = self.slots(deployment, own)
        flags = {}
        for service in sorted(set(deployment.services)):
            shared, pods, _ = self._frames_of(service, own)
            past = _reported(_past(shared, pods, first), first - steps_before, first)
            flags[service] = np.concatenate([past, _reported(pods or shared, first, end)])
        return flags

    def rollout(self, deployment: Deployment) -> Rollout:
        """A deployment's live steps and the week before them, with series in order of name."""
        if (view := self.view_of(deployment)) is not self:
            return view.rollout(deployment)
        own = self.own_series(deployment)
        first, end = self.slots(deployment, own)
        oldest = first - WEEK // self.step_seconds
        series: list[SeriesKey] = []
        history, live, control = [], [], []
        for service in sorted(set(deployment.services)):
            shared, pods, stable = self._frames_of(service, own)
            frames = [frame for frame in (shared, pods, stable) if frame is not None]
            metrics = tuple(sorted({name for one in frames for name in _held(one, oldest, end)}))
            series += [SeriesKey(service, metric) for metric in metrics]
            history.append(_rows(_past(shared, pods, first), metrics, oldest, first))
            live.append(_rows(pods or shared, metrics, first, end))
            control.append(_rows(stable, metrics, first, end))
        kept = history_steps(
            len(series), any(slice_of(key.metric) for key in series), self.step_seconds
        )
        rollout = Rollout(
            series=tuple(series),
            first_slot=first,
            step_seconds=self.step_seconds,
            history=_stacked(history, first - oldest)[:, first - oldest - kept :],
            live=_stacked(live, end - first),
            control=_stacked(control, end - first) if own.control else None,
            metadata=deployment.metadata,
            definitions=self.definitions,
            launches=tuple(
                slot
                for service in sorted(set(deployment.services))
                for one in self._releases.get(service, ())
                if oldest <= (slot := first_slot(one.start, self.step_seconds)) < first
            ),
        )
        return renamed(rollout)
