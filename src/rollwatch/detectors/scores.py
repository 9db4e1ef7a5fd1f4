"""A detector's scores for a stretch of one service, and the alarms among them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rollwatch.detectors.base import Array
from rollwatch.numerics.ranges import ranges_of

PER_STEP = ("scores", "observed", "alarms", "shares", "calibrated")


def joined_flags(flags: Array, longest_lull: int) -> Array:
    joined = flags.copy()
    for start, end in ranges_of(flags).ravel()[1:-1].reshape(-1, 2).tolist():
        joined[start:end] = end - start <= longest_lull
    return joined


def alarming(
    scores: Array, observed: Array, threshold: float, floor: float, was_alarming: bool = False
) -> Array:
    """From each score that reaches the threshold until one is below `floor`, gaps or not."""
    begins = np.append(was_alarming, observed & (scores >= threshold))
    decides = begins | np.append(True, observed & (scores < floor))
    latest = np.maximum.accumulate(np.where(decides, np.arange(len(decides)), 0))
    return np.asarray(begins[latest][1:] & observed)


@dataclass(frozen=True, eq=False)
class Scores:
    """One entry per step. A step that is not `observed` was not judged, and never alarms."""

    service: str
    metrics: tuple[str, ...]
    first_slot: int
    step_seconds: int
    scores: Array
    observed: Array
    alarms: Array
    shares: Array | None = None
    """Each metric's share of each score, if asked for: a row per step."""
    join_steps: int = 0
    threshold: float = 0.0
    """The service's own, at the last step."""
    calibrated: Array | None = None
    """The scores as the typical service would have them, if thresholds differ by service."""

    @property
    def comparable(self) -> Array:
        """Scores that alarm at the detector's threshold, whatever the service."""
        return self.scores if self.calibrated is None else self.calibrated

    @property
    def in_alarms(self) -> Array:
        """The steps that alarm, and those in a short lull between two that do."""
        return joined_flags(self.alarms, self.join_steps)

    def between(self, first: int, end: int | None = None) -> "Scores":
        arrays = {name: getattr(self, name) for name in PER_STEP}
        cut = {name: array[first:end] for name, array in arrays.items() if array is not None}
        return replace(self, first_slot=self.first_slot + first, **cut)

    def time_of(self, step: int) -> int:
        return (self.first_slot + step) * self.step_seconds

    @staticmethod
    def joined(parts: Sequence["Scores"]) -> "Scores":
        """Stretches that follow one another, as one."""
        whole: dict[str, Any] = {}
        for name in PER_STEP:
            arrays = [getattr(part, name) for part in parts]
            whole[name] = None if any(one is None for one in arrays) else np.concatenate(arrays)
        return replace(parts[0], threshold=parts[-1].threshold, **whole)


@dataclass(frozen=True)
class Alarm:
    """From a step that alarmed to the end of the last one before a long lull."""

    service: str
    start: int
    end: int
    peak: float


def alarm_ranges(scores: Scores) -> list[Alarm]:
    alarms = []
    for first, end in ranges_of(scores.in_alarms).tolist():
        peak = float(scores.scores[first:end].max())
        alarms.append(Alarm(scores.service, scores.time_of(first), scores.time_of(end), peak))
    return alarms
