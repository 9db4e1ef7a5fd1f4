"""Processes as pods: started, restarted and drained, and listed for Prometheus to discover."""

import asyncio
import json
import socket
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

from tests.support.servers import free_port

ROOT = Path(__file__).parents[2]
# Prometheus looks at its targets every five seconds, and a pod must outlive that.
GRACE_SECONDS = 8
LONGEST_BACKOFF_SECONDS = 10


class Pod:
    """It gets work once it has been scraped, since discovery takes over a step here."""

    def __init__(self, knobs: dict, log: Path, delay: float = 0) -> None:
        self.knobs = knobs | {"port": free_port()}
        self.ready, self.idle = asyncio.Event(), []
        self._process: subprocess.Popen | None = None
        self._life = asyncio.create_task(self._supervise(log, delay))

    @property
    def serves(self) -> bool:
        return self.ready.is_set() and not self.knobs.get("draining")

    def tell(self, **knobs: object) -> None:
        self.knobs |= knobs
        if self._process:
            with suppress(BrokenPipeError):
                self._process.stdin.write(json.dumps(knobs).encode() + b"\n")

    def kill(self) -> None:
        if self._process:
            self._process.kill()

    async def stop(self) -> None:
        self._life.cancel()
        with suppress(asyncio.CancelledError):
            await self._life

    def _spawn(self, log: Path, output: socket.socket) -> subprocess.Popen:
        with output, log.open("ab") as file:
            return subprocess.Popen(
                (sys.executable, "-m", "benchmarks.plain.app"),
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=file,
                cwd=ROOT,
                env={"KNOBS": json.dumps(self.knobs)},
            )

    async def _live(self, log: Path) -> None:
        # Not a pipe: uvloop closes one twice, and by then its number may be another thread's file.
        ours, theirs = socket.socketpair()
        # On a busy machine a start can block for a second, which must not hold up the load.
        self._process = process = await asyncio.to_thread(self._spawn, log, theirs)
        try:
            # What it was told while it started.
            self.tell(**self.knobs)
            output, writer = await asyncio.open_connection(sock=ours)
            with closing(writer):
                async for _ in output:
                    self.ready.set()
        finally:
            self._process = None
            self.ready.clear()
            process.kill()
            process.stdin.close()
            await asyncio.to_thread(process.wait)

    async def _supervise(self, log: Path, pause: float) -> None:
        backoff = 2
        while True:
            await asyncio.sleep(pause)
            await self._live(log)
            pause, backoff = backoff, min(2 * backoff, LONGEST_BACKOFF_SECONDS)


class Cluster:
    """Keeps `targets.json` and `logs/` in its folder."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._pods, self._listed = folder, [], []
        self._endings: list[asyncio.Task[None]] = []
        (folder / "logs").mkdir()

    def start(self, knobs: dict, delay: float = 0) -> Pod:
        pod = Pod(knobs, self._folder / "logs" / f"{knobs['labels']['pod']}.jsonl", delay)
        self._pods.append(pod)
        self._listed.append(pod)
        self._publish()
        return pod

    def retire(self, pod: Pod) -> None:
        if pod in self._listed:
            pod.tell(draining=True)
            self._listed.remove(pod)
            self._publish()
            self._endings.append(asyncio.create_task(self._end(pod)))

    async def _end(self, pod: Pod) -> None:
        await asyncio.sleep(GRACE_SECONDS)
        await pod.stop()

    def _publish(self) -> None:
        targets = [
            {"targets": [f"127.0.0.1:{pod.knobs['port']}"], "labels": pod.knobs["labels"]}
            for pod in self._listed
        ]
        (draft := self._folder / "targets.draft").write_text(json.dumps(targets))
        draft.replace(self._folder / "targets.json")

    async def stop(self) -> None:
        for pod in self._pods:
            await pod.stop()
