"""One past deployment as training sees it: its own signals, and those of injected faults."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, SeriesKey
from rollwatch.features import injection
from rollwatch.features.extractor import Extractor, ExtraFeaturizer
from rollwatch.features.signals import Signals
from rollwatch.features.spec import FeatureSpec
from rollwatch.settings import Settings

FAULTS_PER_DEPLOYMENT = 2


@dataclass(frozen=True, eq=False)
class Injected:
    """`onset` counts live steps, like `signals.steps`."""

    signals: Signals
    onset: int


@dataclass(frozen=True, eq=False)
class Featurized:
    real: Signals
    injected: tuple[Injected, ...] = ()

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Numeric arrays that hold everything, for a cache."""
        real = self.real
        onsets = [one.onset for one in self.injected]
        text = json.dumps([real.series, real.channels, dict(real.metadata), onsets])
        arrays: dict[str, NDArray[Any]] = {"about": np.frombuffer(text.encode(), np.uint8).copy()}
        for index, signals in enumerate([real, *(one.signals for one in self.injected)]):
            arrays |= {f"values{index}": signals.values, f"steps{index}": signals.steps}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        keys, channels, metadata, onsets = json.loads(arrays["about"].tobytes())
        series = tuple(map(SeriesKey._make, keys))
        real, *others = (
            Signals(series, tuple(channels), arrays[f"values{i}"], arrays[f"steps{i}"], metadata)
            for i in range(len(onsets) + 1)
        )
        return cls(real, tuple(map(Injected, others, onsets)))


def generator_for(deployment: Deployment, seed: int) -> np.random.Generator:
    """Randomness that depends on where and when a deployment ran, and not on its id."""
    place = f"{sorted(deployment.services)} {deployment.start}"
    return np.random.default_rng([seed, zlib.crc32(place.encode())])


def featurize_one(
    dataset: Dataset,
    deployment: Deployment,
    spec: FeatureSpec,
    settings: Settings,
    inject: bool = False,
    extra: ExtraFeaturizer | None = None,
) -> Featurized:
    """Depends on the deployment's series, `spec`, `settings.decision` and `settings.seed`."""
    rollout = dataset.rollout(deployment)
    extractor = Extractor(spec, rollout, settings.decision, extra)
    real, injected = extractor.signals, []
    rng = generator_for(deployment, settings.seed)
    for _ in range(FAULTS_PER_DEPLOYMENT if inject else 0):
        if fault := injection.inject(rollout, rng, extractor):
            extractor.update(fault.rollout.live, rollout.control)
            if (extractor.signals.steps >= fault.onset).any():
                injected.append(Injected(extractor.signals, fault.onset))
    return Featurized(real, tuple(injected))
