"""The things that every layer speaks of. Times are seconds since 1970; NaN is a missing value."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.answers import Answer
from rollwatch.core.memory import Trace

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Integers = NDArray[np.int64]
Split = Literal["train", "validation", "test"]
Metadata = Mapping[str, float | str]

SPLITS: tuple[Split, ...] = ("train", "validation", "test")
LARGEST_VALUE = 1e38
"""Anything larger in a file stands for "no value", or is damage."""
UNSURE, FAULTY = -1, 3
"""The lowest and the highest score of a label."""
SCORE_NAMES = {-1: "Unsure", 0: "Normal", 1: "Likely normal", 2: "Likely faulty", 3: "Faulty"}


CONSOLE = "console"
"""In the lake, the source of what people say in the console and the API."""
SERVICE = "service"
"""In the lake, the source of what the service was sent."""
WINDOW = "window/"
# A CD system and a metrics export may time one rollout this differently.
SAME_ROLLOUT_SECONDS = 300


def is_window(deployment_id: str) -> bool:
    """Whether it was cut from quiet metrics, so that nothing was released in it."""
    return deployment_id.startswith(WINDOW)


class SeriesKey(NamedTuple):
    service: str
    metric: str


@dataclass(frozen=True)
class Deployment:
    """One attempt to change some services, from `start` (included) to `end` (excluded)."""

    id: str
    services: tuple[str, ...]
    start: int
    end: int
    split: Split = "train"
    metadata: Metadata = field(default_factory=dict)
    outcome: str | None = None
    fixed_split: bool = field(default=False, compare=False)
    """Whether the user chose the split. Otherwise it follows time, and moves as data arrives."""


def same_rollout(one: Deployment, other: Deployment) -> bool:
    """Whether two records tell of one event, whatever their ids."""
    apart = max(one.start, other.start) - min(one.end, other.end)
    shared = one.services == other.services or not set(one.services).isdisjoint(other.services)
    return shared and apart <= SAME_ROLLOUT_SECONDS


@dataclass(frozen=True)
class Label:
    """One person's score for a deployment: -1 unsure, then 0 normal to 3 faulty."""

    deployment_id: str
    labeler: str
    score: int
    at: float | None = field(default=None, compare=False, repr=False)
    """When it was given, if its source says. Giving it again makes no other label of it."""


@dataclass(frozen=True)
class Truth:
    """What a deployment is taken to be, and on whose word."""

    faulty: bool
    by: Literal["people", "bot"]
    basis: Literal["outcome", "incident", "late_fault"] | None = None
    """What the bot went by, if it had more than that nothing spoke against the deployment."""
    weight: float = field(default=1.0, compare=False)
    """How much it counts in training, where a person's label counts 1."""


@dataclass(frozen=True)
class Incident:
    """A labelled range of time in which one service misbehaved."""

    service: str
    start: int
    end: int
    type: str | None = None
    metrics: tuple[str, ...] = ()


@dataclass(frozen=True, order=True)
class FalseAlarm:
    """A range of a service's time in which a person found nothing wrong."""

    service: str
    start: int
    end: int


@dataclass(frozen=True, order=True)
class Dependency:
    caller: str
    callee: str


def incident_order(incident: Incident) -> tuple[str, int, int, str, tuple[str, ...]]:
    return incident.service, incident.start, incident.end, incident.type or "", incident.metrics


@dataclass(frozen=True, eq=False)
class ServiceFrame:
    """All series of one service on the grid: one row per metric, one column per step."""

    service: str
    metrics: tuple[str, ...]
    first_slot: int
    step_seconds: int
    values: Floats
    phase_seconds: int = 0
    """How long after the start of their step the points were stamped, if they agree on it."""

    @property
    def end_slot(self) -> int:
        return self.first_slot + int(self.values.shape[1])

    @cached_property
    def reported(self) -> Flags:
        """Which steps have a value of any metric."""
        return np.asarray(np.isfinite(self.values).any(axis=0))

    def between(self, first: int, end: int) -> Floats:
        """The columns from slot `first` up to `end`, with NaN where the frame does not reach.

        The result may be a view, so do not write to it.
        """
        low, high = max(first, self.first_slot), min(end, self.end_slot)
        held = self.values[:, low - self.first_slot : max(high - self.first_slot, 0)]
        if (low, high) == (first, end):
            return held
        padded = np.full((len(self.metrics), end - first), np.nan)
        if low < high:
            padded[:, low - first : high - first] = held
        return padded


@dataclass(frozen=True, eq=False)
class Rollout:
    """All that a model may see of a deployment. Arrays have one row per series.

    `history` ends just before `first_slot`, where `live` begins. `control`, shaped like `live`,
    holds the same metrics of stable pods that run beside the new ones.
    """

    series: tuple[SeriesKey, ...]
    first_slot: int
    step_seconds: int
    history: Floats
    live: Floats
    control: Floats | None = None
    metadata: Metadata = field(default_factory=dict)
    definitions: Mapping[str, str] = field(default_factory=dict)
    """Each metric's query, where that is known."""
    launches: tuple[int, ...] = ()
    """The slots at which earlier deployments of these services began."""
    memory: tuple[Trace, ...] = ()
    """The good releases of these services that had ended when it began, oldest first."""
    answers: tuple[Answer, ...] = ()

    def time_of(self, step: int) -> int:
        """When a live step, counted from 0, begins."""
        return (self.first_slot + step) * self.step_seconds
