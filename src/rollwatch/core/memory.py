"""What is remembered of a service's earlier releases, and which of them count for a new one."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.time import DAY

RELEASES = 30
# A false rollback that was called normal outlasts newer releases for this long.
LABEL_SECONDS = 90 * DAY

Release = TypeVar("Release")
Standing = Literal["label", "outcome", "unopposed"]
"""Why a release is taken for good: people called it normal, it succeeded, or nothing is known."""


class Span(NamedTuple):
    """One service's release, by its time, since each source has an id of its own for it."""

    service: str
    start: int
    end: int

    def is_same(self, other: "Span") -> bool:
        """Whether they share most of the shorter one's time."""
        shared = min(self.end, other.end) - max(self.start, other.start)
        shorter = min(self.end - self.start, other.end - other.start)
        return self.service == other.service and 2 * shared > shorter


class Hindsight(NamedTuple):
    """What an installation knows of past releases, and no data version holds."""

    struck: tuple[Span, ...] = ()
    late_faults: tuple[Span, ...] = ()


class TracedMetric(NamedTuple):
    """One direction of one series, in which up is worse."""

    metric: str
    sign: int
    scale: str
    """Values on different scales are never compared, as after a change of the metric's kind."""
    level: float
    """What was usual before the release, on that scale. NaN if that is not known."""
    stopped: bool
    """Whether it was reason for a rollback. Only then does a label forgive it."""


@dataclass(frozen=True, eq=False)
class Trace:
    """How far one service's series lay above their references in one release, as its pods aged."""

    deployment_id: str
    service: str
    start: int
    end: int
    step_seconds: int
    metrics: tuple[TracedMetric, ...]
    excess: NDArray[np.float16]
    """Ages by metrics."""
    standing: Standing = "unopposed"

    @property
    def span(self) -> Span:
        return Span(self.service, self.start, self.end)

    @property
    def forgives(self) -> bool:
        """Whether it forgives a pattern by itself."""
        return self.standing == "label" and any(one.stopped for one in self.metrics)


def latest(
    ended: Sequence[Release], start: int, forgiving_end: Callable[[Release], int | None]
) -> list[Release]:
    """Of a service's good releases before `start`, oldest first, those that count then.

    `forgiving_end` is the end of one that forgives a pattern, and None for any other.
    """
    older = [
        one
        for one in ended[:-RELEASES]
        if (end := forgiving_end(one)) is not None and start - end <= LABEL_SECONDS
    ]
    return [*older[-RELEASES:], *ended[-RELEASES:]]


def recalled(good: Iterable[Trace], start: int) -> tuple[Trace, ...]:
    """Those of one service's good releases that count for one that begins now, oldest first."""
    ended = [one for one in good if one.end <= start]
    ended.sort(key=lambda one: (one.start, one.end, one.deployment_id))
    return tuple(latest(ended, start, lambda one: one.end if one.forgives else None))
