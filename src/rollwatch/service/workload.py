"""Keeps heavy work from piling up in memory, and out of the threads that others wait for.

Work is measured in points, as `service.limits.points` counts them. A point takes about 80 bytes
at the peak. Only the work itself can find out how large it is, so it begins as if it were light,
says its size with `claim` before it changes anything, and is begun again where there is room.
"""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

import numpy as np

Result = TypeVar("Result")
# One step of up to some 400 series; a day of history for 30; a week of it for 60.
STEP, LIGHT, ORDINARY = 10_000, 50_000, 600_000
# For the process, since memory is.
_TURNS: dict[float, AbstractContextManager[object]] = {
    LIGHT: nullcontext(),
    ORDINARY: threading.Semaphore(2),
    math.inf: threading.Lock(),
}
KEPT_BYTES = 12_000_000
_room: ContextVar[float] = ContextVar("room", default=math.inf)


class TooHeavyError(Exception):
    """The work is more than this thread takes on. It has changed nothing."""

    def __init__(self, points: float) -> None:
        self.points = points


def keep_freed_memory() -> None:
    """glibc keeps up to twice the largest block that was ever freed, and hands back the rest.

    Without this, each opening would have the system map and clear its arrays anew.
    """
    np.empty(KEPT_BYTES, np.uint8)


def claim(points: float) -> None:
    if points > _room.get():
        raise TooHeavyError(points)


@contextmanager
def at_most(points: float) -> Iterator[None]:
    before = _room.set(min(points, _room.get()))
    try:
        yield
    finally:
        _room.reset(before)


def in_turn(work: Callable[[], Result]) -> Result:
    """Does light work at once. Heavier work waits for others of its size, and for no others."""
    needed = 0.0
    while True:
        room = next(room for room in _TURNS if needed <= room)
        try:
            with _TURNS[room], at_most(room):
                return work()
        except TooHeavyError as heavy:
            needed = heavy.points
        claim(needed)
