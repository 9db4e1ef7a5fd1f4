"""Threads for each size of request, so that none queues behind a much heavier one.

They are few on purpose. Threads that compute at once pass the interpreter from core to core,
which makes each of them dearer just when the service is busiest.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from typing import TypeVar
from weakref import WeakValueDictionary

from rollwatch.errors import TooManyError
from rollwatch.service import workload
from rollwatch.service.callers import Caller
from rollwatch.service.deployments.engine import Engine, Sent
from rollwatch.service.deployments.verdicts import Verdict
from rollwatch.service.http.batches import Batches
from rollwatch.service.http.bodies import LARGE_BYTES, SMALL_BYTES
from rollwatch.service.http.histories import has_few_parts
from rollwatch.service.http.parser import Parser
from rollwatch.service.workload import TooHeavyError
from rollwatch.store.points import Points

Parsed = TypeVar("Parsed")
Result = TypeVar("Result")
STEPS_A_COMMIT = 16
# More is hardly ever a usual step, and would be parsed in front of those only to find that out.
USUAL_STEP_BYTES = 32_000
THREADS = 4
# Each may take several seconds.
HUGE_QUEUE = 8


class Lane:
    """Threads that take on work of up to so many points."""

    def __init__(self, name: str, threads: int, points: float) -> None:
        self.threads, self._points = ThreadPoolExecutor(threads, name), points
        self.queued = 0

    def _within_size(self, work: Callable[[], Result]) -> Result:
        with workload.at_most(self._points):
            return work()

    async def run(self, work: Callable[[], Result]) -> Result:
        self.queued += 1
        try:
            return await asyncio.wrap_future(self.threads.submit(self._within_size, work))
        finally:
            self.queued -= 1


class Executors:
    def __init__(self, engine: Engine) -> None:
        limits = engine.settings.service.limits
        workload.keep_freed_memory()
        self._engine, self._room = engine, limits.queued_openings
        # SQLite has one writer, so steps share a commit. On a server commits overlap instead,
        # and a transaction of many rows could deadlock with a change of mode.
        threads, most = (1, STEPS_A_COMMIT) if engine.database.is_sqlite else (THREADS, 1)
        self._usual_steps = Batches(self._observe_usual, threads, most)
        self._other_steps = Lane("step", THREADS, workload.ORDINARY)
        # With a source there are many, since an opening with no history may wait for it.
        self._light = Lane("light", self._room if engine.poller else THREADS, workload.LIGHT)
        self._heavy = Lane("heavy", 1, workload.ORDINARY)
        self._huge = Lane("huge", 1, math.inf)
        self._heavy_parser, self._huge_parser = Parser(LARGE_BYTES), Parser(limits.body_bytes)
        self._probes = ThreadPoolExecutor(1, "probe")
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def close(self) -> None:
        self._usual_steps.shutdown()
        for lane in (self._other_steps, self._light, self._heavy, self._huge):
            lane.threads.shutdown(cancel_futures=True)
        self._probes.shutdown()
        self._heavy_parser.close()
        self._huge_parser.close()

    async def probe(self, work: Callable[[], Result]) -> Result:
        return await asyncio.wrap_future(self._probes.submit(work))

    def _observe_usual(self, steps: list[Sent]) -> list[Verdict | Exception | None]:
        with workload.at_most(workload.STEP):
            return self._engine.observe_cached(steps)

    def _parse_heavy(self, parse: Callable[[bytes], Parsed], content: bytes) -> Parsed:
        """To send packed values to the parser and back would cost more than to read them here."""
        if has_few_parts(content):
            return parse(content)
        return self._heavy_parser.parse(parse, content)

    async def _run(
        self,
        first: Lane,
        content: bytes,
        parse: Callable[[bytes], Parsed],
        work: Callable[[Parsed], Result],
    ) -> Result:
        """Begins in the lane for the body's size, and moves on while the work proves too heavy."""
        if len(content) <= SMALL_BYTES:
            lanes, read = [first, self._heavy], partial(parse, content)
        elif len(content) <= LARGE_BYTES:
            lanes, read = [self._heavy], partial(self._parse_heavy, parse, content)
        else:
            lanes, read = [], partial(self._huge_parser.parse, parse, content)
        parsed, needed = cache(read), 0.0
        for lane in lanes:
            try:
                if needed <= workload.ORDINARY:
                    return await lane.run(lambda: work(parsed()))
            except TooHeavyError as heavy:
                needed = heavy.points
        if self._huge.queued >= HUGE_QUEUE:
            raise TooManyError(f"{HUGE_QUEUE} very large requests are queued")
        return await self._huge.run(lambda: work(parsed()))

    async def run(
        self, content: bytes, parse: Callable[[bytes], Parsed], work: Callable[[Parsed], Result]
    ) -> Result:
        """Parses a body and acts on it. `parse` may run in another process."""
        return await self._run(self._light, content, parse, work)

    async def step(
        self, id: str, content: bytes, parse: Callable[[bytes], Points], by: Caller
    ) -> Verdict:
        if len(content) <= USUAL_STEP_BYTES:
            usual = self._usual_steps.submit(Sent(id, partial(parse, content), by))
            with suppress(TooHeavyError):
                if isinstance(said := await asyncio.wrap_future(usual), Exception):
                    raise said
                if said:
                    return said
        return await self.in_turn(id, content, parse, partial(self._engine.observe, id, by=by))

    async def in_turn(
        self,
        id: str,
        content: bytes,
        parse: Callable[[bytes], Parsed],
        work: Callable[[Parsed], Result],
    ) -> Result:
        # Steps that wait for their own deployment do so here, where they hold no thread.
        async with self._turns.setdefault(id, asyncio.Lock()):
            return await self._run(self._other_steps, content, parse, work)

    async def opening(
        self,
        read: Callable[[], Awaitable[bytes]],
        parse: Callable[[bytes], Parsed],
        work: Callable[[Parsed], Result],
    ) -> Result:
        """A body that is still arriving takes no place in the queue."""
        content = await read() if self._room else b""
        if not self._room:
            raise TooManyError("too many openings are queued: service.limits.queued_openings")
        self._room -= 1
        try:
            return await self.run(content, parse, work)
        finally:
            self._room += 1
