"""Training windows, cut on the device from one copy of the traces."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from rollwatch.detectors.base import NORMAL, Array, Fleet, Trace
from rollwatch.errors import TooLittleDataError
from rollwatch.numerics.ranges import ranges_of
from rollwatch.numerics.training import Lots, held_out_piece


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


def _kinds_of_windows(trace: Trace, length: int) -> tuple[Array, Array]:
    """By its last step: the incident that a window stands for, and its steps inside any."""
    total = np.cumsum(np.concatenate([np.zeros(length, int), trace.anomalous]))
    inside = total[length:] - total[:-length]
    kinds = np.where(2 * inside > length, trace.kinds, NORMAL)
    for first, end in ranges_of(trace.anomalous).tolist():
        if 2 * (end - first) <= length:
            kinds[end - 1 : first + length] = trace.kinds[first]
    return kinds, inside


def _one_side(wanted: Array, side: Array, groups: Array) -> Array:
    """The wanted rows of a side. A group that lies wholly on the other side serves on both."""
    part = wanted & side
    return np.flatnonzero(part | wanted & ~np.isin(groups, groups[part]))


class Windows:
    """Normal windows balanced over domains, and anomalous ones balanced over types.

    A normal window touches no incident. As in the DIVAD thesis, an anomalous one lies mostly in
    an incident, or holds the whole of a short one. With `by_last_step`, that step alone decides.
    """

    def __init__(
        self,
        fleet: Fleet,
        length: int,
        seed: int,
        adapted: Sequence[Array] | None = None,
        by_last_step: bool = False,
    ) -> None:
        width = max(trace.steps.values.shape[1] for trace in fleet.traces)
        # Gaps before each trace keep a window from reaching into the one before.
        starts = np.cumsum([length - 1, *(len(one.steps) + length - 1 for one in fleet.traces)])
        values = np.full((starts[-1], width), np.nan, np.float32)
        rng, columns = np.random.default_rng(seed), []
        for index, (trace, start) in enumerate(zip(fleet.traces, starts, strict=False)):
            count, own = trace.steps.values.shape
            values[start : start + count, :own] = trace.steps.values
            ends = np.flatnonzero(trace.steps.observed)
            # Only a trace too short to spare its first steps has windows that begin with gaps.
            if count >= 4 * length:
                ends = ends[ends >= length - 1]
            known = (trace.kinds, *_kinds_of_windows(trace, length), held_out_piece(count, rng))
            columns.append([np.full(len(ends), index), start + ends, *(one[ends] for one in known)])
        traces, ends, last, kinds, inside, held = np.concatenate(columns, axis=1)
        normal = last == NORMAL if by_last_step or inside.all() else inside == 0
        if by_last_step or inside.all() or (kinds == NORMAL).all():
            kinds = last
        domains = np.array([trace.domain for trace in fleet.traces])
        self.has_anomalies = bool((kinds != NORMAL).any())
        self._lots = {}
        for anomalous, wanted, groups in (
            (False, normal, domains[traces]),
            (True, kinds != NORMAL, kinds),
        ):
            for validation in (False, True):
                rows = _one_side(wanted, held == validation, groups)
                self._lots[anomalous, validation] = Lots.balanced(rows, groups[rows])
        arrays = {"values": values, "traces": traces, "ends": ends, "domains": domains}
        arrays["lags"] = np.arange(1 - length, 1)
        if adapted is not None:
            padding = [(0, 0)] * (adapted[0].ndim - 1)
            padded = [np.pad(one, [(0, width - len(one)), *padding]) for one in adapted]
            arrays["adapted"] = np.stack(padded)
        self._tensors = {name: torch.from_numpy(one) for name, one in arrays.items()}

    def require_anomalies(self, method: str) -> None:
        if not self.has_anomalies:
            raise TooLittleDataError(
                f"{method} learns from incidents, and there are none in its training time. Add "
                "incidents.csv, or choose a detector that needs none, such as default"
            )

    def to(self, device: torch.device) -> Self:
        moved = copy.copy(self)
        moved._tensors = {name: one.to(device) for name, one in self._tensors.items()}
        moved._lots = {key: one.to(device) for key, one in self._lots.items()}
        return moved

    def draw(self, count: int, anomalies: int = 0, validation: bool = False) -> Batch:
        """`count` windows, of which the last `anomalies` are anomalous."""
        held, rows = self._tensors, self._lots[False, validation].draw(count - anomalies)
        if anomalies:
            rows = torch.cat([rows, self._lots[True, validation].draw(anomalies)])
        traces, steps = held["traces"][rows], held["ends"][rows, None] + held["lags"]
        values = held["values"][steps].transpose(1, 2).contiguous()
        return Batch(
            present=~values[..., -1].isnan(),
            values=values.nan_to_num_(),
            domains=held["domains"][traces],
            anomalies=anomalies,
            adapted=held["adapted"][traces] if "adapted" in held else None,
        )
