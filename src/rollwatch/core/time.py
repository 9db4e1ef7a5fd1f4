"""Time as whole seconds since 1970 in UTC, and the grid of steps laid over it."""

from datetime import UTC, datetime
from typing import Any, TypeVar

MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY

Times = TypeVar("Times", int, Any)


def slot_of(timestamp: Times, step_seconds: int) -> Times:
    """The step that a point belongs to, counted from 1970. Takes one time or an integer array.

    A point stamped a few seconds early counts for the step it was meant for.
    """
    return (timestamp + min(step_seconds // 4, 9)) // step_seconds


def first_time(slot: Times, step_seconds: int) -> Times:
    """The earliest time that `slot_of` puts into a step."""
    return slot * step_seconds - min(step_seconds // 4, 9)


def first_slot(timestamp: int, step_seconds: int) -> int:
    """The first step at or after a time: where a range begins, or just past where it ends."""
    return -(-timestamp // step_seconds)


def minute(timestamp: float) -> str:
    """A time as people read it in a sentence."""
    return datetime.fromtimestamp(timestamp, UTC).strftime("%Y-%m-%d %H:%M UTC")


def iso(timestamp: float) -> str:
    """A time as ISO 8601 in UTC, to the second."""
    return datetime.fromtimestamp(timestamp, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
