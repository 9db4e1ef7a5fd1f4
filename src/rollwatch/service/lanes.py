"""Threads for the two kinds of heavy request, so that openings never queue in front of steps.

They are few on purpose. Threads that compute at once pass the interpreter from core to core,
which makes each of them dearer just when the service is busiest.
"""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from rollwatch.service.refusals import TooManyError

Result = TypeVar("Result")
# An opening with less than this has no history to speak of, and may wait for Prometheus.
HEAVY_OPENING_BYTES = 10_000
# Points of more than this are a replay or a catching up, and would hold up the live steps.
HEAVY_STEP_BYTES = 1_000_000
# One judges while another commits. SQLite has one writer, but a server's commits can overlap.
STEP_THREADS_ON_SQLITE, STEP_THREADS_ON_A_SERVER = 2, 4


class Lanes:
    def __init__(self, queued_openings: int, on_sqlite: bool) -> None:
        step_threads = STEP_THREADS_ON_SQLITE if on_sqlite else STEP_THREADS_ON_A_SERVER
        self._steps = ThreadPoolExecutor(step_threads, "step")
        self._heavy = ThreadPoolExecutor(1, "heavy")
        self._light_openings = ThreadPoolExecutor(queued_openings, "opening")
        self._room = queued_openings

    def close(self) -> None:
        for threads in (self._steps, self._heavy, self._light_openings):
            threads.shutdown()

    async def step(self, content: bytes, work: Callable[[bytes], Result]) -> Result:
        threads = self._heavy if len(content) > HEAVY_STEP_BYTES else self._steps
        return await asyncio.get_running_loop().run_in_executor(threads, work, content)

    async def opening(
        self, read: Callable[[], Awaitable[bytes]], work: Callable[[bytes], Result]
    ) -> Result:
        """Refuses before reading the body, since queued histories are what would fill memory."""
        if not self._room:
            raise TooManyError("too many openings are queued: service.limits.queued_openings")
        self._room -= 1
        try:
            content = await read()
            threads = self._heavy if len(content) > HEAVY_OPENING_BYTES else self._light_openings
            return await asyncio.get_running_loop().run_in_executor(threads, work, content)
        finally:
            self._room += 1
