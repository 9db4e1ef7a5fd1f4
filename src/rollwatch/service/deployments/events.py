"""All that can happen to a deployment once it is open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from rollwatch.errors import RollwatchError, UnavailableError
from rollwatch.service.callers import ANYONE, Caller
from rollwatch.service.deployments.lines import Lines
from rollwatch.service.deployments.verdicts import Action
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
    """No point is new, but a version was reverted, a dependency moved on or a trace is due."""


@dataclass(frozen=True)
class TimePassed:
    """Its deadline may have run out, or its mode or override have changed."""


@dataclass(frozen=True)
class Asked:
    """A controller wants to know what to do."""

    controller: Literal["argo", "flagger", "kayenta", "watch", "api"]
    by: Caller = ANYONE
    hears: Mapping[Action, Action | None] = field(default_factory=dict)
    """Where its answer cannot carry an action: what it says in its place, if anything."""

    @property
    def origin(self) -> str:
        """That of the deployments which it controls."""
        return "api" if self.controller == "watch" else self.controller

    @property
    def reads_checks(self) -> bool:
        """The answers to Argo and Flagger have none, so those need no session."""
        return self.controller not in ("argo", "flagger")


@dataclass(frozen=True)
class Finished:
    outcome: str | None
    by: Caller = ANYONE


@dataclass(frozen=True)
class Abandoned:
    """Nobody has asked about it since this time."""

    touched_at: float


Step = Pushed | Polled
Event = (
    Pushed
    | Polled
    | PollFailed
    | NeighboursRead
    | Reconsidered
    | TimePassed
    | Asked
    | Finished
    | Abandoned
)
