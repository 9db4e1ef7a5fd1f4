"""Gives a service its work: requests through a load balancer, or jobs through a broker.

Neither exports a metric. A request that no pod counts is in nobody's figures.
"""

import asyncio
import json
import math
import random
import time
from collections import deque
from contextlib import suppress

from benchmarks.plain.fleet import Service
from benchmarks.plain.pods import Pod
from benchmarks.releases.mesh import CYCLE_SECONDS, END, PATIENCE_SECONDS

SWING = 0.15
# Arrivals are sent together this often, which spares the CPU.
TICK_SECONDS = 0.05
# After a stall, older arrivals are dropped. Their burst would be a change that no release carried.
LATEST_SECONDS = 0.3
KEEP_ALIVE_SECONDS = 5


class Load:
    """`weight` is the canary's share. With none, each pod that serves gets as much as any other."""

    def __init__(self, service: Service, seed: int) -> None:
        self.service, self.rng = service, random.Random(f"{service.name} {seed}")
        self.stable: list[Pod] = []
        self.new: list[Pod] = []
        self.weight: float | None = None

    async def send(self) -> None:
        """Poisson arrivals, at a rate that swings."""
        phase, due = self.rng.uniform(0, math.tau), time.monotonic()
        while True:
            await asyncio.sleep(TICK_SECONDS - time.monotonic() % TICK_SECONDS + 0.001)
            due, count = max(due, time.monotonic() - LATEST_SECONDS), 0
            while due <= time.monotonic():
                swing = 1 + SWING * math.sin(phase + math.tau * due / CYCLE_SECONDS)
                due, count = due + self.rng.expovariate(self.service.rate * swing), count + 1
            self.arrive(count)

    def arrive(self, count: int) -> None:
        raise NotImplementedError


class Link(asyncio.Protocol):
    """A kept-alive connection to a pod, with one request at a time."""

    def __init__(self, pod: Pod) -> None:
        self._idle, self._left = pod.idle, 0

    def connection_made(self, transport: asyncio.Transport) -> None:
        self._transport, self._timer = transport, None

    def _close(self) -> None:
        self.connection_lost(None)
        self._transport.abort()

    def _close_in(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(seconds, self._close)

    def ask(self, path: str) -> None:
        self._transport.write(f"GET {path} HTTP/1.1\r\nHost: pod".encode() + END)
        self._close_in(PATIENCE_SECONDS)

    def data_received(self, data: bytes) -> None:
        if not self._left:
            head, _, data = data.partition(END)
            self._left = int(head.rpartition(b" ")[2])
        self._left -= len(data)
        if not self._left:
            self._close_in(KEEP_ALIVE_SECONDS)
            self._idle.append(self)

    def connection_lost(self, error: Exception | None) -> None:
        with suppress(ValueError):
            self._idle.remove(self)


class Balancer(Load):
    """Each version's clients call its routes in that version's own mix."""

    def __init__(self, service: Service, seed: int) -> None:
        super().__init__(service, seed)
        self._connecting: set[asyncio.Task[None]] = set()

    def arrive(self, count: int) -> None:
        stable, new = ([pod for pod in pods if pod.serves] for pods in (self.stable, self.new))
        for _ in range(count if stable or new else 0):
            pods = stable + new
            if self.weight and stable and new:
                pods = new if self.rng.random() < self.weight else stable
            pod = self.rng.choice(pods)
            parts = pod.knobs["parts"]
            (path,) = self.rng.choices(list(parts), [one["share"] for one in parts.values()])
            if pod.idle:
                pod.idle.pop().ask(path)
            else:
                self._connecting.add(task := asyncio.create_task(self._connect(pod, path)))
                task.add_done_callback(self._connecting.discard)

    async def _connect(self, pod: Pod, path: str) -> None:
        # uvloop raises RuntimeError for a write to a pod that has just died.
        with suppress(OSError, RuntimeError):
            connect = asyncio.get_running_loop().create_connection
            _, link = await connect(lambda: Link(pod), "127.0.0.1", pod.knobs["port"])
            link.ask(path)


class Broker(Load):
    """A consumer sends a queue's name, and gets a line when a job is its own. `?` gets backlogs."""

    def __init__(self, service: Service, seed: int) -> None:
        super().__init__(service, seed)
        self._jobs = {part.label: deque() for part in service.parts}
        self._consumers = {part.label: deque() for part in service.parts}

    def arrive(self, count: int) -> None:
        shares = [part.share for part in self.service.parts]
        for queue in self.rng.choices(list(self._jobs), shares, k=count):
            self.put(queue, 1)

    def put(self, queue: str, count: int) -> None:
        jobs, consumers = self._jobs[queue], self._consumers[queue]
        jobs.extend([time.monotonic()] * count)
        while jobs and consumers:
            if not (consumer := consumers.popleft()).is_closing():
                jobs.popleft()
                consumer.write(b"\n")

    def purge(self) -> None:
        for jobs in self._jobs.values():
            jobs.clear()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            while queue := (await reader.readline()).decode().strip():
                if queue == "?":
                    backlogs = {
                        name: (len(jobs), round(time.monotonic() - jobs[0], 2) if jobs else 0)
                        for name, jobs in self._jobs.items()
                    }
                    writer.write(json.dumps(backlogs).encode() + b"\n")
                else:
                    self._consumers[queue].append(writer)
                    self.put(queue, 0)
        writer.close()
