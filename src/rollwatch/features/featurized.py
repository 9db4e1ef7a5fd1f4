"""One past deployment as training sees it: its own signals, and those of injected changes."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.records import Deployment, SeriesKey
from rollwatch.features.signals import Signals


class Injected(NamedTuple):
    """`onset` counts live steps, like `signals.steps`."""

    signals: Signals
    onset: int
    change: str


@dataclass(frozen=True, eq=False)
class Featurized:
    real: Signals
    injected: tuple[Injected, ...] = ()
    launches: tuple[Signals, ...] = ()
    """The same deployment with a harmless change laid over it."""

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Numeric arrays that hold everything, for a cache."""
        real = self.real
        faults = [(one.onset, one.change) for one in self.injected]
        text = json.dumps([real.series, real.channels, dict(real.metadata), real.window, faults])
        arrays: dict[str, NDArray[Any]] = {"about": np.frombuffer(text.encode(), np.uint8).copy()}
        changed = (one.signals for one in self.injected)
        for index, signals in enumerate([real, *changed, *self.launches]):
            arrays |= {f"values{index}": signals.values, f"steps{index}": signals.steps}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        keys, channels, metadata, window, faults = json.loads(arrays["about"].tobytes())
        series = tuple(map(SeriesKey._make, keys))
        real, *others = (
            Signals(
                series, tuple(channels), arrays[f"values{i}"], arrays[f"steps{i}"], metadata, window
            )
            for i in range(len(arrays) // 2)
        )
        injected = (Injected(one, *fault) for one, fault in zip(others, faults, strict=False))
        return cls(real, tuple(injected), tuple(others[len(faults) :]))


def generator_for(deployment: Deployment, seed: int) -> np.random.Generator:
    """Randomness that depends on where and when a deployment ran, and not on its id."""
    place = f"{sorted(deployment.services)} {deployment.start}"
    return np.random.default_rng([seed, zlib.crc32(place.encode())])
