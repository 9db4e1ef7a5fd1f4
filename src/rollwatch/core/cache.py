"""Memory that can be lost at any time."""

import threading
from operator import itemgetter
from typing import Generic, TypeVar

from cachetools import LRUCache

Entry = TypeVar("Entry")


class Cache(Generic[Entry]):
    """Drops the least recently used entries once their sizes pass a limit. Threads may share it."""

    def __init__(self, limit_bytes: float) -> None:
        self._entries = LRUCache[str, tuple[Entry, int]](limit_bytes, itemgetter(1))
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        return int(self._entries.currsize)

    def get(self, key: str) -> Entry | None:
        with self._lock:
            return self._entries.get(key, (None, 0))[0]

    def put(self, key: str, entry: Entry, nbytes: int) -> None:
        with self._lock:
            self._entries.pop(key, None)
            if nbytes <= self._entries.maxsize:
                self._entries[key] = entry, nbytes

    def drop(self, key: str) -> None:
        with self._lock:
            self._entries.pop(key, None)

    def names(self) -> list[str]:
        with self._lock:
            return list(self._entries)
