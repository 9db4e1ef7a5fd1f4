"""A process as a pod: started, probed, restarted, limited and measured, as a kubelet would."""

import asyncio
import signal
import sys
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate
from pathlib import Path

import psutil

from benchmarks.releases.fleet import NAMESPACE, Service
from tests.support.servers import free_port

CODE = Path(__file__).with_name("services")
# Istio's default buckets, in milliseconds.
EDGES = (0.5, 1, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000)
NEVER = 1e9
PERIOD_SECONDS = 0.1
JAVA = (
    *("-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-Xms16m", "-Xmx128m", "-Xss256k"),
    *("-XX:MaxDirectMemorySize=1g", "-Dsun.net.httpserver.nodelay=true"),
    *("-Dsun.net.httpserver.idleInterval=100000", "-Dsun.net.httpserver.maxIdleConnections=5000"),
)


def usual_knobs(service: Service) -> dict[str, float]:
    off = dict.fromkeys(
        ("upstream", "fail", "fail_s", "ballast_mb", "leak_mb", "burn", "delay_s"), 0
    )
    own = {"wait_ms": service.wait_ms, "slow_share": service.slow_share, "slow_factor": 6}
    own["call_share"] = service.call_share
    warm = {"cold_s": 1, "cold_wait": 0, "cold_fail": 0, "cold_burn": 0}
    late = {"late_s": 0, "late_share": 0, "late_factor": 1, "crash_s": NEVER, "hang_s": NEVER}
    return off | own | warm | late | {"load_s": 1, "miss_factor": 1}


class Pod:
    """`cpu_limit` is in cores. With `crashes_once`, the restarted process is sound."""

    def __init__(
        self,
        service: Service,
        name: str,
        knobs: dict[str, float],
        classes: Path,
        cpu_limit: float | None = None,
        crashes_once: bool = False,
    ) -> None:
        self.name, self.port, self.ready = name, free_port(), False
        self.idle: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = []
        self._command = {
            "python": [sys.executable, "-S", CODE / "service.py"],
            "node": ["node", "--max-semi-space-size=2", CODE / "service.js"],
            "java": ["java", *JAVA, "-cp", classes, "Service"],
        }[service.runtime]
        self._knobs, self._limit, self._crashes_once = dict(knobs), cpu_limit, crashes_once
        self._codes, self._buckets = Counter({200: 0}), [0] * (len(EDGES) + 1)
        self._began, self._restarts, self._throttled = time.monotonic(), 0, 0
        self._earlier_cpu = self._cpu = self._memory = 0.0
        self._pid: int | None = None
        self._life = asyncio.create_task(self._supervise())

    async def stop(self) -> None:
        self._life.cancel()
        with suppress(asyncio.CancelledError):
            await self._life

    async def _supervise(self) -> None:
        while True:
            words = [f"{key}={value}" for key, value in (self._knobs | {"port": self.port}).items()]
            process = await asyncio.create_subprocess_exec(*self._command, *words)
            self._pid, helper = process.pid, asyncio.create_task(self._probe_and_limit(process))
            try:
                await process.wait()
            finally:
                helper.cancel()
                self.ready, self._pid, self._earlier_cpu = False, None, self._cpu
                with suppress(ProcessLookupError):
                    process.kill()
                while self.idle:
                    self.idle.pop()[1].close()
            if self._crashes_once:
                self._knobs["crash_s"] = NEVER
            self._knobs["crash_s"] = self._knobs.get("crash_again_s", self._knobs["crash_s"])
            await asyncio.sleep(min(0.5 * 2**self._restarts, 6))
            self._restarts += 1

    async def _probe_and_limit(self, process: asyncio.subprocess.Process) -> None:
        while not self.ready:
            await asyncio.sleep(0.1)
            with suppress(OSError):
                self.idle.append(await asyncio.open_connection("127.0.0.1", self.port))
                self.ready = True
        # Like the kernel's quota: a process that has spent its period's share is stopped.
        allowed = self.cpu_seconds()
        while self._limit:
            ends = time.monotonic() + PERIOD_SECONDS
            allowed = min(allowed, self.cpu_seconds()) + self._limit * PERIOD_SECONDS
            while time.monotonic() < ends and self.cpu_seconds() < allowed:
                await asyncio.sleep(0.005)
            if (left := ends - time.monotonic()) > 0:
                self._throttled += 1
                with suppress(ProcessLookupError):
                    process.send_signal(signal.SIGSTOP)
                    await asyncio.sleep(left)
                    process.send_signal(signal.SIGCONT)

    def cpu_seconds(self) -> float:
        if self._pid:
            with suppress(OSError):
                # Linux's clock of another process, which is finer than the ticks in /proc.
                self._cpu = self._earlier_cpu + time.clock_gettime(~self._pid << 3 | 2)
        return self._cpu

    def memory_bytes(self) -> float:
        if self._pid:
            with suppress(psutil.Error):
                self._memory = psutil.Process(self._pid).memory_info().rss or self._memory
        return self._memory

    def count(self, status: int, seconds: float) -> None:
        self._codes[status] += 1
        self._buckets[bisect_left(EDGES, 1000 * seconds)] += 1

    def metrics(self) -> Iterator[str]:
        """Named as Istio, cAdvisor and kube-state-metrics do, so that the preset reads them."""
        mesh = (
            f'reporter="destination",destination_workload_namespace="{NAMESPACE}",pod="{self.name}"'
        )
        for status, count in self._codes.items():
            yield f'istio_requests_total{{{mesh},response_code="{status}"}} {count}'
        for edge, count in zip((*EDGES, "+Inf"), accumulate(self._buckets), strict=True):
            yield f'istio_request_duration_milliseconds_bucket{{{mesh},le="{edge}"}} {count}'
        periods = int((time.monotonic() - self._began) / PERIOD_SECONDS)
        for name, value in {
            "container_cpu_usage_seconds_total": self.cpu_seconds(),
            "container_cpu_cfs_periods_total": periods,
            "container_cpu_cfs_throttled_periods_total": self._throttled,
            "container_memory_working_set_bytes": self.memory_bytes(),
            "kube_pod_container_status_restarts_total": self._restarts,
        }.items():
            yield f'{name}{{namespace="{NAMESPACE}",pod="{self.name}",container="app"}} {value}'
