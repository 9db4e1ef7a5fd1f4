"""What the detectors that read a service's views share: adapting, probing and explaining."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rollwatch.core.time import DAY, WEEK
from rollwatch.detectors.base import Array, Detector, Steps, Trace
from rollwatch.detectors.views import MEMORY, Sight, Usual, window_for
from rollwatch.numerics.ranges import ranges_of
from rollwatch.settings.root import Settings

LABEL_FREE_VIEWS = ("day", "flat", "sustained", "calm")
SECONDS_BETWEEN_ADAPTATIONS = 3 * WEEK
PROBES, PROBE_STEPS = 7, 120
NORMAL_ROWS, ANOMALOUS_ROWS = 5000, 1200

Probes = Sequence[tuple[Sight, Array]]
"""A few stretches of a service's past, each with the places of its steps that have data."""


class Adapted(NamedTuple):
    usual: Usual
    settled: Any


class ViewDetector(Detector):
    """Takes any metrics of any service."""

    binds_metrics = False
    learns_from_incidents = True
    calibrates_on_training = True

    @property
    def is_logarithmic(self) -> bool:
        return True

    @abstractmethod
    def settle(self, probes: Probes) -> Any:
        """What it needs to know of a service besides its `Usual`."""

    @abstractmethod
    def read(self, sight: Sight, settled: Any) -> Array:
        """A score for each step."""

    def _sight(self, usual: Usual, steps: Steps) -> Sight:
        return Sight.of(usual, steps, len(steps) - self.window + 1)

    def adapt(self, past: Steps) -> Adapted:
        usual, observed = Usual.of(past), np.flatnonzero(past.observed)
        parts = np.array_split(observed, np.clip(len(observed) // PROBE_STEPS, 1, PROBES))
        sight, probes = partial(self._sight, usual), []
        for part in filter(len, parts):
            rows = part[part > part[-1] - PROBE_STEPS]
            steps = past.between(rows[0] - self.window + 1, rows[-1] + 1)
            probes.append((sight(steps), rows - rows[0]))
        return Adapted(usual, self.settle(probes))

    def score(self, steps: Steps, adapted: Adapted) -> Array:
        return self.read(self._sight(adapted.usual, steps), adapted.settled)

    def contributions(self, steps: Steps, adapted: Adapted) -> Array:
        """Each metric's part in the label-free distances, on which all that is learned rests."""
        views, gaussians = self._sight(adapted.usual, steps).views, adapted.usual.gaussians
        parts = [gaussians[view].parts(views[view][MEMORY:]) for view in LABEL_FREE_VIEWS]
        return np.asarray(np.sum(parts, axis=0))


def stretches(trace: Trace, settings: Settings) -> Iterator[tuple[Sight, slice]]:
    """A trace after its past, in pieces that are each adapted to the time before them."""
    step = trace.steps.step_seconds
    history = int(settings.detector.history_days * DAY / step)
    length = max(SECONDS_BETWEEN_ADAPTATIONS // step, 1)
    observed = trace.steps.observed
    for first in range(trace.past, len(trace.steps), length):
        end = min(first + length, len(trace.steps))
        past = trace.steps.between(max(first - history, 0), first)
        if past.observed.any() and observed[first:end].any():
            steps = trace.steps.between(first - window_for(step), end)
            yield Sight.of(Usual.of(past), steps, end - first), slice(first, end)


def incident_sample(anomalous: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Steps in incidents, and weights that add up to 1. A long one counts as its length's root."""
    lengths = np.diff(ranges_of(anomalous)).ravel()
    weights = np.repeat(lengths**-0.5, lengths)
    chosen = rng.permutation(len(weights))[:ANOMALOUS_ROWS]
    return np.flatnonzero(anomalous)[chosen], weights[chosen] / (weights[chosen].sum() or 1)


def incidents_to_learn_from(traces: Sequence[Trace]) -> int:
    return sum(len(ranges_of((one.anomalous & one.steps.observed)[one.past :])) for one in traces)
