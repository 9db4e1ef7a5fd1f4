"""One writer for each deployment or watch: by lock within a replica, by retry among them."""

import random
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeVar
from weakref import WeakValueDictionary

from rollwatch.errors import UnavailableError

ATTEMPTS = 40
WAIT_SECONDS = 60
Written = TypeVar("Written")


class Lock:
    """Its holder may take it again."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def try_now(self) -> bool:
        return self._lock.acquire(blocking=False)

    def __enter__(self) -> None:
        if not self._lock.acquire(timeout=WAIT_SECONDS):
            raise UnavailableError(f"another request has held it for {WAIT_SECONDS} s; try again")

    def __exit__(self, *_: object) -> None:
        self._lock.release()


class Locks:
    """One lock for each name, for as long as someone holds it or waits for it."""

    def __init__(self) -> None:
        self._locks: WeakValueDictionary[str, Lock] = WeakValueDictionary()
        self._guard = threading.Lock()

    def at(self, name: str) -> Lock:
        with self._guard:
            return self._locks.setdefault(name, Lock())

    @contextmanager
    def at_all(self, names: Iterable[str]) -> Iterator[None]:
        """In one order everywhere, so that no two threads wait for each other."""
        with ExitStack() as held:
            for name in sorted(names):
                held.enter_context(self.at(name))
            yield


def attempts() -> Iterator[int]:
    """For a loop that ends once no other replica has written first."""
    for tried in range(ATTEMPTS):
        yield tried
        time.sleep(random.uniform(0, 0.005 * tried))
    raise UnavailableError("other replicas keep changing the same thing; try again")


def until_written(attempt: Callable[[], Written | None]) -> Written:
    """Repeats an attempt that gives None when another replica wrote first."""
    return next(written for _ in attempts() if (written := attempt()) is not None)
