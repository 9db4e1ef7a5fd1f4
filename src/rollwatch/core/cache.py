"""Memory that can be lost at any time."""

import threading
from collections import OrderedDict
from typing import Generic, TypeVar

Entry = TypeVar("Entry")


class Cache(Generic[Entry]):
    """Drops the least recently stored entries once their sizes pass a limit."""

    def __init__(self, limit_bytes: float) -> None:
        self._limit = limit_bytes
        self._entries: OrderedDict[str, tuple[Entry, int]] = OrderedDict()
        self._lock = threading.Lock()
        self.nbytes = 0

    def get(self, key: str) -> Entry | None:
        found = self._entries.get(key)
        return None if found is None else found[0]

    def put(self, key: str, entry: Entry, nbytes: int) -> None:
        with self._lock:
            self._remove(key)
            self._entries[key] = entry, nbytes
            self.nbytes += nbytes
            while self.nbytes > self._limit:
                self._remove(next(iter(self._entries)))

    def drop(self, key: str) -> None:
        with self._lock:
            self._remove(key)

    def _remove(self, key: str) -> None:
        if key in self._entries:
            self.nbytes -= self._entries.pop(key)[1]

    def names(self) -> list[str]:
        with self._lock:
            return list(self._entries)
