"""A detector's scores for a stretch of one service, and the alarms among them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rollwatch.detectors.base import Array
from rollwatch.numerics.ranges import ranges_of


def joined_flags(flags: Array, longest_lull: int) -> Array:
    joined = flags.copy()
    for start, end in ranges_of(flags).ravel()[1:-1].reshape(-1, 2).tolist():
        joined[start:end] = end - start <= longest_lull
    return joined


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

    @property
    def in_alarms(self) -> Array:
        """The steps that alarm, and those in a short lull between two that do."""
        return joined_flags(self.alarms, self.join_steps)

    def first(self, count: int) -> "Scores":
        arrays = {name: getattr(self, name) for name in ("scores", "observed", "alarms", "shares")}
        return replace(self, **{k: v[:count] for k, v in arrays.items() if v is not None})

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
