"""Featurizers that carry a state from step to step, and can go back when points come late."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.records import Floats, Integers
from rollwatch.features.signals import Singles

# Most rollouts end sooner, and so spend no memory on a copy of the state.
CHECKPOINT_STEPS = 128
CHECKPOINTS_KEPT = 2


class Recurrent(ABC):
    """Going back repeats the same arithmetic, so a result never depends on the way to it."""

    channels: tuple[str, ...]

    def __init__(self, *state: NDArray[Any]) -> None:
        self._state, self._position = state, 0
        self._checkpoints: dict[int, list[NDArray[Any]]] = {}

    @abstractmethod
    def _start(self) -> None:
        """Sets the state to that before the first step."""

    @abstractmethod
    def _run(self, values: Floats, steps: Integers, out: Singles) -> None:
        """Takes the next steps. `out` comes filled with NaN."""

    def _go_back(self, since: int) -> None:
        self._checkpoints = {at: one for at, one in self._checkpoints.items() if at <= since}
        self._position = max(self._checkpoints, default=0)
        if self._position:
            for array, copy in zip(self._state, self._checkpoints[self._position], strict=True):
                np.copyto(array, copy)

    def advance(self, values: Floats, steps: Integers, since: int) -> Singles:
        if since < self._position:
            self._go_back(since)
        start = self._position
        out = np.full((len(steps) - start, len(values), len(self.channels)), np.nan, np.float32)
        while (first := self._position) < len(steps):
            if first == 0:
                self._start()
            self._position = end = min(
                first - first % CHECKPOINT_STEPS + CHECKPOINT_STEPS, len(steps)
            )
            self._run(
                values[:, first:end].copy(), steps[first:end], out[first - start : end - start]
            )
            if end % CHECKPOINT_STEPS == 0:
                self._checkpoints.pop(end - CHECKPOINTS_KEPT * CHECKPOINT_STEPS, None)
                self._checkpoints[end] = [array.copy() for array in self._state]
        return out[since - start :]
