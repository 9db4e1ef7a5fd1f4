"""Requests with one deadline for the whole answer, which a server that drips cannot stretch."""

import asyncio
import threading
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

import httpx

from rollwatch.errors import UnavailableError
from rollwatch.sources.tally import SENT

# A query that hangs must not take the last connection from one that would not.
LIMITS = httpx.Limits(max_connections=None, max_keepalive_connections=20)


class Http:
    """Threads share it. httpx only limits each wait for bytes, so it runs on an event loop."""

    def __init__(self, seconds: float, **options: Any) -> None:
        self._seconds, self._closed, self._turn = seconds, False, threading.Lock()
        self._client = httpx.AsyncClient(timeout=None, limits=LIMITS, **options)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="source", daemon=True)
        self._thread.start()

    async def _answer(self, method: str, path: str, options: dict[str, Any]) -> httpx.Response:
        try:
            async with asyncio.timeout(self._seconds):
                return await self._client.request(method, path, **options)
        except TimeoutError:
            raise httpx.ReadTimeout(f"no whole answer came in {self._seconds:g} s") from None

    def request(self, method: str, path: str, **options: Any) -> httpx.Response:
        with self._turn:
            coming = not self._closed and asyncio.run_coroutine_threadsafe(
                self._answer(method, path, options), self._loop
            )
        SENT.add()
        with suppress(CancelledError):
            if coming:
                return coming.result()
        raise UnavailableError("rollwatch is stopping")

    async def _end(self) -> None:
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)
        await self._client.aclose()

    def close(self) -> None:
        """Ends the requests that are under way."""
        with self._turn:
            if self._closed:
                return
            self._closed = True
        asyncio.run_coroutine_threadsafe(self._end(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
