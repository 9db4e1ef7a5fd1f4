"""All that can happen to a deployment once it is open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rollwatch.errors import RollwatchError, UnavailableError
from rollwatch.service.callers import ANYONE, Caller
from rollwatch.service.deployments.lines import Lines
from rollwatch.store.histories import Part
from rollwatch.store.points import Points


class BehindError(UnavailableError):
    """The source answers, and lacks the newest steps of a whole service."""


@dataclass(frozen=True)
class Pushed:
    points: Points
    by: Caller = ANYONE
    lines: Lines | None = None
    """Log lines, in place of points."""


@dataclass(frozen=True)
class Polled:
    """The source answered. With a `fault`, it is behind, or failed to give the stable pods."""

    points: Points
    history: Sequence[Part] | None = None
    fault: RollwatchError | None = None


@dataclass(frozen=True)
class PollFailed:
    fault: RollwatchError
    asked_at: float


@dataclass(frozen=True)
class NeighboursRead:
    surroundings: Mapping[str, Any]


@dataclass(frozen=True)
class Reconsidered:
    """There is no new point, but a version was reverted or a dependency has moved on."""


@dataclass(frozen=True)
class TimePassed:
    """Its deadline may have run out."""


@dataclass(frozen=True)
class Finished:
    outcome: str | None
    by: Caller = ANYONE


@dataclass(frozen=True)
class Abandoned:
    """Nobody has asked about it since this time."""

    touched_at: float


Event = (
    Pushed | Polled | PollFailed | NeighboursRead | Reconsidered | TimePassed | Finished | Abandoned
)
