"""Sends a service its load, splits it between pods, and measures each request, as a mesh would."""

import asyncio
import math
import random
import time
from collections.abc import Iterator
from contextlib import suppress

from benchmarks.releases.fleet import NAMESPACE, Service
from benchmarks.releases.pods import Pod

PATIENCE_SECONDS = 4
MOST_IN_FLIGHT = 600
CYCLE_SECONDS = 420
LAG = "kafka_consumergroup_lag"
END = b"\r\n\r\n"


class Route:
    """`new` pods get the share `weight`. The stable pod gets the rest, and all if none is ready."""

    def __init__(self, service: Service, stable: Pod, seed: int) -> None:
        self.service, self.stable, self.rng = service, stable, random.Random(f"{service} {seed}")
        self._requests: set[asyncio.Task[int]] = set()
        self.new: list[Pod] = []
        self.reset()

    def reset(self) -> None:
        self.weight, self.surge, self.stable_runs = 0.0, 1.0, True
        self.backend = (1.0, self.service.error_share, 1.0)

    def pods(self) -> list[Pod]:
        return [self.stable] * self.stable_runs + self.new

    async def request(self) -> int:
        ready = [pod for pod in self.new if pod.ready]
        pod = self.rng.choice(ready) if ready and self.rng.random() < self.weight else self.stable
        began, writer = time.perf_counter(), None
        try:
            async with asyncio.timeout(PATIENCE_SECONDS):
                link = (
                    pod.idle.pop()
                    if pod.idle
                    else await asyncio.open_connection("127.0.0.1", pod.port)
                )
                reader, writer = link
                writer.write(b"GET /%f/%f/%f HTTP/1.1\r\nHost: pod" % self.backend + END)
                status = int((await reader.readuntil(END))[9:12])
            pod.idle.append(link)
            writer = None
        except TimeoutError:
            # A request that is never answered is in nobody's metrics.
            return 504
        except (OSError, asyncio.IncompleteReadError):
            status = 503
        finally:
            if writer:
                writer.close()
        pod.count(status, time.perf_counter() - began)
        return status

    async def serve_caller(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while await reader.readuntil(END):
                writer.write(b"HTTP/1.1 %d .\r\nContent-Length: 0" % await self.request() + END)
        writer.close()

    async def send_load(self) -> None:
        """Poisson arrivals, at a rate that swings."""
        phase, due = self.rng.uniform(0, math.tau), time.monotonic()
        while True:
            await asyncio.sleep(max(due - time.monotonic(), 0.004))
            while due <= time.monotonic():
                swing = 1 + self.service.swing * math.sin(phase + math.tau * due / CYCLE_SECONDS)
                due += self.rng.expovariate(self.service.requests_a_second * swing * self.surge)
                self.arrive()

    def arrive(self) -> None:
        if len(self._requests) < MOST_IN_FLIGHT:
            self._requests.add(task := asyncio.create_task(self.request()))
            task.add_done_callback(self._requests.discard)

    def metrics(self) -> Iterator[str]:
        for pod in self.pods():
            yield from pod.metrics()


class Topic(Route):
    """A queue in front of a worker. Until `rebalanced_at`, only one consumer has partitions."""

    def reset(self) -> None:
        """What a faulty release left in the queue is dropped, so that the next starts clean."""
        super().reset()
        self._waiting, self.rebalanced_at = 0, 0.0

    def arrive(self) -> None:
        self._waiting += 1
        self._deliver()

    def _deliver(self) -> None:
        consumers = 1 if time.time() < self.rebalanced_at else self.service.consumers
        while self._waiting and len(self._requests) < consumers:
            self._waiting -= 1
            self._requests.add(task := asyncio.create_task(self.request()))
            task.add_done_callback(self._acknowledge)

    def _acknowledge(self, task: asyncio.Task[int]) -> None:
        self._requests.discard(task)
        if not task.cancelled():
            self._deliver()

    def metrics(self) -> Iterator[str]:
        yield from super().metrics()
        lag = self._waiting + len(self._requests)
        yield f'{LAG}{{consumergroup="{self.service.name}.{NAMESPACE}"}} {lag}'
