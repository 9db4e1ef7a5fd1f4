"""A detector's scores for a stretch of one service, and the alarms among them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rollwatch.detectors.base import Array
from rollwatch.numerics.ranges import ranges_of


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

    def time_of(self, step: int) -> int:
        return (self.first_slot + step) * self.step_seconds

    @staticmethod
    def joined(parts: Sequence["Scores"]) -> "Scores":
        """Stretches that follow one another, as one."""
        shares = [part.shares for part in parts if part.shares is not None]
        return replace(
            parts[0],
            scores=np.concatenate([part.scores for part in parts]),
            observed=np.concatenate([part.observed for part in parts]),
            alarms=np.concatenate([part.alarms for part in parts]),
            shares=np.concatenate(shares) if len(shares) == len(parts) else None,
        )


@dataclass(frozen=True)
class Alarm:
    """Steps in a row that alarmed, from `start` (included) to `end` (excluded)."""

    service: str
    start: int
    end: int
    peak: float


def alarm_ranges(scores: Scores) -> list[Alarm]:
    alarms = []
    for first, end in ranges_of(scores.alarms).tolist():
        peak = float(scores.scores[first:end].max())
        alarms.append(Alarm(scores.service, scores.time_of(first), scores.time_of(end), peak))
    return alarms
