"""Counts the requests that this process sends to sources, so that a command can tell its cost."""

import threading


class Tally:
    def __init__(self) -> None:
        self.count, self._lock = 0, threading.Lock()

    def add(self, requests: int = 1) -> None:
        with self._lock:
            self.count += requests


SENT = Tally()
