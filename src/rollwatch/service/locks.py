"""One writer for each deployment or watch: by lock within a replica, by retry among them."""

import random
import threading
import time
from collections.abc import Callable
from typing import TypeVar
from weakref import WeakValueDictionary

from rollwatch.errors import UnavailableError

ATTEMPTS = 40
Written = TypeVar("Written")


class Locks:
    """One lock for each name, for as long as someone holds it or waits for it."""

    def __init__(self) -> None:
        self._locks: WeakValueDictionary[str, threading.RLock] = WeakValueDictionary()
        self._guard = threading.Lock()

    def at(self, name: str) -> threading.RLock:
        with self._guard:
            return self._locks.setdefault(name, threading.RLock())


def until_written(attempt: Callable[[], Written | None]) -> Written:
    """Repeats an attempt that gives None when another replica wrote first."""
    for tried in range(ATTEMPTS):
        if (written := attempt()) is not None:
            return written
        time.sleep(random.uniform(0, 0.005 * tried))
    raise UnavailableError("other replicas keep changing the same thing; try again")
