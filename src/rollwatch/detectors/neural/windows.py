"""Training windows. They are views of the traces: only the batch being drawn is copied."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from rollwatch.detectors.base import NORMAL, Array, Fleet
from rollwatch.detectors.rolling import windows_of
from rollwatch.errors import TooLittleDataError

VALIDATION_SHARE = 0.2
TRACE, END = 0, 1


@dataclass(frozen=True, eq=False)
class Batch:
    values: Tensor
    """Windows by metrics by steps, with gaps at 0."""
    present: Tensor
    """Windows by metrics: whether the metric has a value at the window's last step."""
    domains: Tensor | None = None
    anomalies: int = 0
    """How many of the windows, all at the end, are anomalous."""
    adapted: Tensor | None = None
    """What the detector knows of each window's metrics, for methods that adapt."""
    progress: float = 1.0
    """How much of the step budget has been spent."""

    @classmethod
    def of(cls, windows: Array) -> Self:
        values = torch.from_numpy(np.array(windows, np.float32, order="C"))
        return cls(present=~values[..., -1].isnan(), values=values.nan_to_num_())

    def to(self, device: torch.device) -> Self:
        return replace(
            self,
            values=self.values.to(device),
            present=self.present.to(device),
            domains=None if self.domains is None else self.domains.to(device),
            adapted=None if self.adapted is None else self.adapted.to(device),
        )


@dataclass(frozen=True, eq=False)
class _Pool:
    """Windows as rows of (trace, last step), in groups that are drawn from equally often."""

    groups: list[Array]

    @classmethod
    def of(cls, places: Array, keys: Array) -> Self:
        return cls([places[keys == key] for key in np.unique(keys)])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        counts = rng.multinomial(count, np.full(len(self.groups), 1 / len(self.groups)))
        drawn = zip(self.groups, counts, strict=True)
        return np.concatenate([group[rng.integers(len(group), size=n)] for group, n in drawn])


class Windows:
    """Normal windows balanced over domains, and anomalous ones balanced over types.

    A normal window touches no incident. An anomalous one ends in an incident and, as in the
    DIVAD thesis, lies mostly in it, unless `by_last_step` or no window does. A fifth of each
    trace, in one piece, is kept for validation.
    """

    def __init__(
        self,
        fleet: Fleet,
        length: int,
        seed: int,
        adapted: Sequence[Array] | None = None,
        by_last_step: bool = False,
    ) -> None:
        self._length, self._adapted = length, adapted
        self._width = max(trace.steps.values.shape[1] for trace in fleet.traces)
        self._domains = np.array([trace.domain for trace in fleet.traces])
        self.views: list[Array] = []
        self._offsets = []
        rng = np.random.default_rng(seed)
        columns = []
        for index, trace in enumerate(fleet.traces):
            count = len(trace.steps)
            # Only a trace too short to spare its first steps is copied, with gaps before it.
            steps = trace.steps.last(count + length - 1) if count < 4 * length else trace.steps
            self.views.append(windows_of(steps.values, length))
            self._offsets.append(count - len(self.views[-1]))
            ends = np.flatnonzero(trace.steps.observed)
            ends = ends[ends >= self._offsets[-1]]
            total = np.cumsum(np.concatenate([np.zeros(length, int), trace.anomalous]))
            inside = (total[length:] - total[:-length])[ends]
            size = int(VALIDATION_SHARE * count)
            first = rng.integers(count - size + 1)
            held = (ends >= first) & (ends < first + size)
            columns.append([np.full(len(ends), index), ends, trace.kinds[ends], inside, held])
        traces, ends, kinds, inside, held = np.concatenate(columns, axis=1)
        places = np.stack([traces, ends], axis=1)
        anomalous = kinds != NORMAL
        normal = ~anomalous if by_last_step or inside.all() else inside == 0
        if not by_last_step and (anomalous & (2 * inside > length)).any():
            anomalous &= 2 * inside > length
        self.has_anomalies = bool(anomalous.any())

        def pool(wanted: Array, keys: Array, validation: bool) -> _Pool:
            part = wanted & (held == validation)
            # A domain or type that lies wholly on one side must serve on both.
            part |= wanted & ~np.isin(keys, keys[part])
            return _Pool.of(places[part], keys[part])

        self._pools = {
            validation: (
                pool(normal, self._domains[traces], validation),
                pool(anomalous, kinds, validation),
            )
            for validation in (False, True)
        }

    def require_anomalies(self, method: str) -> None:
        if not self.has_anomalies:
            raise TooLittleDataError(
                f"{method} learns from incidents, and there are none in its training time. Add "
                "incidents.csv, or choose a detector that needs none, such as default"
            )

    def draw(
        self, count: int, rng: np.random.Generator, anomalies: int = 0, validation: bool = False
    ) -> Batch:
        """`count` windows, of which the last `anomalies` are anomalous."""
        normal, anomalous = self._pools[validation]
        places = normal.draw(count - anomalies, rng)
        if anomalies:
            places = np.concatenate([places, anomalous.draw(anomalies, rng)])
        windows = np.full((count, self._width, self._length), np.nan, np.float32)
        adapted = None
        if self._adapted is not None:
            shape = (count, self._width, *self._adapted[0].shape[1:])
            adapted = np.zeros(shape, self._adapted[0].dtype)
        for trace in np.unique(places[:, TRACE]):
            rows, view = places[:, TRACE] == trace, self.views[trace]
            windows[rows, : view.shape[1]] = view[places[rows, END] - self._offsets[trace]]
            if adapted is not None and self._adapted is not None:
                adapted[rows, : view.shape[1]] = self._adapted[trace]
        return replace(
            Batch.of(windows),
            domains=torch.from_numpy(self._domains[places[:, TRACE]]),
            anomalies=anomalies,
            adapted=None if adapted is None else torch.from_numpy(adapted),
        )
