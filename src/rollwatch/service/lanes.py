"""Threads for the two kinds of heavy request, so that openings never queue in front of steps."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from rollwatch.service.refusals import TooManyError

Result = TypeVar("Result")
# An opening with less than this has no history to speak of, and may wait for Prometheus.
HEAVY_BYTES = 10_000


class Lanes:
    def __init__(self, queued_openings: int) -> None:
        self._steps = ThreadPoolExecutor(8, "step")
        self._heavy_openings = ThreadPoolExecutor(2, "opening")
        self._light_openings = ThreadPoolExecutor(queued_openings, "opening")
        self._room = queued_openings

    def close(self) -> None:
        for threads in (self._steps, self._heavy_openings, self._light_openings):
            threads.shutdown()

    async def step(self, work: Callable[[], Result]) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._steps, work)

    async def opening(
        self, read: Callable[[], Awaitable[bytes]], work: Callable[[bytes], Result]
    ) -> Result:
        """Refuses before reading the body, since queued histories are what would fill memory."""
        if not self._room:
            raise TooManyError("too many openings are queued: service.limits.queued_openings")
        self._room -= 1
        try:
            content = await read()
            threads = self._heavy_openings if len(content) > HEAVY_BYTES else self._light_openings
            return await asyncio.get_running_loop().run_in_executor(threads, work, content)
        finally:
            self._room += 1
