"""The contract that every detector keeps, built in or your own."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from rollwatch.settings.detector import Scaling, ThresholdRule
from rollwatch.settings.root import Settings

Array = NDArray[Any]
NORMAL = -1
SMOOTHINGS = (0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.975, 0.9875, 0.99375, 0.995, 0.9975)


@dataclass(frozen=True, eq=False)
class Steps:
    """A stretch of one service: a row per step, a column per metric, NaN where it is missing."""

    values: Array
    first_slot: int
    step_seconds: int
    signs: Array | None = None
    """Of the bad change in each column, or 0 where both are. None if nothing is known."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def filled(self) -> Array:
        """The values with gaps at 0, which after scaling is a metric's usual level."""
        return np.where(np.isnan(self.values), np.float32(0), self.values)

    @property
    def observed(self) -> Array:
        """Whether each step has any value."""
        return np.asarray(~np.isnan(self.values).all(axis=1))

    def between(self, first: int, end: int) -> "Steps":
        """The rows from `first` up to `end`. Rows before the start are gaps."""
        rows = self.values[max(first, 0) : max(end, 0)]
        if first < 0:
            gaps = np.full((min(end, 0) - first, rows.shape[1]), np.nan, rows.dtype)
            rows = np.concatenate([gaps, rows])
        return Steps(rows, self.first_slot + first, self.step_seconds, self.signs)

    def last(self, count: int) -> "Steps":
        return self.between(len(self) - count, len(self))


@dataclass(frozen=True, eq=False)
class Trace:
    """One service's scaled training time."""

    service: str
    domain: int
    steps: Steps
    kinds: Array
    """For each step, the number of its incident's type, or NORMAL."""
    past: int
    """How many of the first steps to adapt to, where a method imitates a new service."""
    cleared: Array | None = None
    """For each step, whether a person called it normal: in a false alarm or a healthy rollout."""

    @property
    def anomalous(self) -> Array:
        return np.asarray(self.kinds != NORMAL)

    @property
    def normal(self) -> Array:
        """The steps that have data and lie in no incident."""
        return np.asarray(self.steps.observed & ~self.anomalous)


@dataclass(frozen=True, eq=False)
class Fleet:
    """What a detector is fitted on."""

    traces: tuple[Trace, ...]

    @property
    def width(self) -> int:
        """The number of columns, which all traces share if the detector `binds_metrics`."""
        return int(self.traces[0].steps.values.shape[1])

    @property
    def domains(self) -> int:
        return 1 + max(trace.domain for trace in self.traces)

    def normal_rows(self, count: int, seed: int) -> Array:
        """A sample of normal steps, with gaps filled, in which each trace has the same share."""
        rng = np.random.default_rng(seed)
        each = -(-count // len(self.traces))
        rows = [
            trace.steps.values[rng.choice(np.flatnonzero(trace.normal), each)]
            for trace in self.traces
        ]
        return np.nan_to_num(np.concatenate(rows))


class Detector(ABC):
    """Scores windows of scaled metrics. Larger is stranger.

    Counters, scaling, streaming, smoothing and the threshold are not a detector's concern. It
    must not change once fitted, since threads share it: what it knows of one service is whatever
    `adapt` returns.
    """

    scaling: ClassVar[Scaling] = "service"
    """How inputs are scaled unless the settings say otherwise."""
    binds_metrics: ClassVar[bool] = True
    """Whether columns are always the training metrics, in order. If not, each service's own."""
    learns_from_incidents: ClassVar[bool] = False
    """Whether incidents are examples to it, and not just steps to leave out."""
    fits_on_validation: ClassVar[bool] = False
    """Whether it is too simple to overfit, and may learn from the time that sets its threshold."""
    calibrates_on_training: ClassVar[bool] = False
    """Whether it scores training time as it does new time, so both can set the threshold."""
    holds_alarms: ClassVar[bool] = False
    """Whether its score wavers in an incident, so that an alarm must outlast the dips."""
    threshold_rule: ClassVar[ThresholdRule | None] = None
    """The rule that the method prescribes, if it does."""
    trains_network: ClassVar[bool] = False
    """Whether it trains with PyTorch: in a process of its own, and on a GPU if there is one."""
    search_space: ClassVar[Mapping[str, Sequence[Any]]] = {"smoothing": SMOOTHINGS}
    """The values that tuning may try, for keys under `[detector]`."""

    window: int = 1
    """How many steps one score reads: its own and those before it."""

    @property
    def is_logarithmic(self) -> bool:
        """Whether a score higher by 1 means the same on any service, as log-odds do."""
        return False

    @property
    def member_names(self) -> Sequence[str]:
        """The other detectors that it runs, so that the bundle records their packages."""
        return ()

    @classmethod
    @abstractmethod
    def fit(cls, fleet: Fleet, settings: Settings) -> Self:
        """Learns from a fleet. The same `settings.seed` must give the same detector."""

    def adapt(self, past: Steps) -> Any:
        """Whatever the detector needs to know of one service, from its unlabelled past."""
        return None

    @abstractmethod
    def score(self, steps: Steps, adapted: Any) -> Array:
        """One finite score for each full window: `len(steps) - window + 1` of them."""

    def contributions(self, steps: Steps, adapted: Any) -> Array:
        """Each metric's part in each score: a row per window, nothing below 0.

        Unless a method knows better: how far the score falls with the metric at its usual level.
        """
        scores = self.score(steps, adapted)
        falls = []
        for column in range(steps.values.shape[1]):
            values = steps.values.copy()
            values[:, column] = 0
            falls.append(scores - self.score(replace(steps, values=values), adapted))
        return np.maximum(np.stack(falls, axis=1), 0)

    @abstractmethod
    def save(self, folder: Path) -> None:
        """Writes JSON, text or safetensors into an existing folder."""

    @classmethod
    @abstractmethod
    def load(cls, folder: Path) -> Self:
        """Reads what `save` wrote, and runs no code from it."""
