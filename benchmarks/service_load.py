"""The real service under ten times a cloud provider's load: latency, memory and restart.

The data is synthetic. Requests leave on a fixed schedule whatever the service does, and each is
timed from when it was due, so a stall counts against every request that it holds up.
"""

import argparse
import asyncio
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict, deque
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import msgpack
import numpy as np
import psutil

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Label, ServiceFrame
from rollwatch.sources.files.writer import write_dataset
from tests.support import service_traffic
from tests.support.servers import answers, free_port, running

SERIES, HISTORY, STEPS = 47, 2880, 16
STEPS_A_SECOND, OPENINGS_A_SECOND = 200, 12
MOST_STEPS = 60
# Room for all that are open. With less, their memory would seem smaller than it is.
CACHE_MEGABYTES = 4096
# Among the open rollouts are always those of a hundred services that call each other, in a tree.
CONNECTED = [f"s{number:03}" for number in range(100)]
CALLS = {name: CONNECTED[3 * at + 1 : 3 * at + 4] for at, name in enumerate(CONNECTED[:33])}
FIRST_SLOT = service_traffic.START // 60
ROLLWATCH = [sys.executable, "-m", "rollwatch"]


def fleet(deployments: int = 200) -> Dataset:
    """One service with a daily cycle, and a fault in every tenth deployment."""
    rng, columns = np.random.default_rng(0), HISTORY + (deployments + 2) * MOST_STEPS
    cycle = 1 + 0.2 * np.sin(np.arange(columns) * 2 * np.pi / 1440)
    values = rng.uniform(1, 1000, (SERIES, 1)) * cycle * rng.normal(1, 0.03, (SERIES, columns))
    found, labels = [], []
    for number in range(deployments):
        first, faulty = HISTORY + number * MOST_STEPS, number % 10 == 9
        if faulty:
            values[rng.choice(SERIES, 3), first + 4 : first + STEPS] *= 3
        start = (FIRST_SLOT + first) * 60
        found.append(Deployment(f"d{number}", ("shop",), start, start + STEPS * 60))
        labels.append(Label(f"d{number}", "generator", 3 * faulty))
    metrics = tuple(f"metric_{row:02}" for row in range(SERIES))
    frame = ServiceFrame("shop", metrics, FIRST_SLOT, 60, values.round(3))
    return Dataset.of([frame], deployments=found, labels=labels)


def train(folder: Path, dataset: Dataset) -> Path:
    write_dataset(dataset, folder / "data", metrics_format="parquet")
    command = [*ROLLWATCH, "run", "--home", folder / "home", "--data", folder / "data"]
    settings = os.environ | {"ROLLWATCH_DETECTOR__ENABLED": "false"}
    subprocess.run(command, env=settings, check=True, stdout=sys.stderr)
    return folder / "home"


@dataclass
class Script:
    """One rollout's requests, encoded beforehand so that sending them costs next to nothing."""

    opening: bytes
    steps: list[bytes]

    @classmethod
    def of(cls, dataset: Dataset, deployment: Deployment, packed: bool) -> "Script":
        longer = Deployment(
            "", deployment.services, deployment.start, deployment.start + MOST_STEPS * 60
        )
        rollout = dataset.rollout(longer)
        opening = service_traffic.opening(rollout)
        for series in opening["history"]:
            series.update(start=deployment.start - HISTORY * 60, values=series["values"][-HISTORY:])
            if packed:
                series["values"] = np.array(series["values"], "<f8").tobytes()
        steps = [{"points": service_traffic.points(rollout, [at])} for at in range(MOST_STEPS)]
        return cls(
            msgpack.packb(opening) if packed else json.dumps(opening).encode(),
            [json.dumps(step).encode() for step in steps],
        )


class Load:
    """A bare HTTP client, since the generator shares the cores with the service."""

    def __init__(self, port: int, scripts: list[Script]) -> None:
        self.port, self.scripts = port, scripts
        self.idle: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = []
        self.waiting: deque[tuple[int, int]] = deque()
        self.free, self.names = deque(CONNECTED), {}
        self.opened = self.surplus = self.refused = 0
        self.seconds: dict[str, list[float]] = defaultdict(list)

    def named(self, number: int, body: bytes) -> bytes:
        """Names are of one length, which MessagePack needs."""
        name = self.names.get(number)
        return body if name is None else body.replace(b"shop", name.encode())

    async def request(self, method: str, path: str, body: bytes) -> dict:
        reader, writer = (
            self.idle.pop() if self.idle else await asyncio.open_connection("127.0.0.1", self.port)
        )
        head = f"{method} /v1/deployments/{path} HTTP/1.1\r\nHost: localhost\r\n"
        head += f"Content-Type: application/{'json' if body.startswith(b'{') else 'msgpack'}\r\n"
        writer.write(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)
        headers = (await reader.readuntil(b"\r\n\r\n")).lower()
        answer = await reader.readexactly(int(headers.split(b"content-length:")[1].split()[0]))
        self.idle.append((reader, writer))
        if headers.startswith(b"http/1.1 429"):
            self.refused += 1
            await asyncio.sleep(1)
            return await self.request(method, path, body)
        assert headers.startswith(b"http/1.1 200"), answer
        return json.loads(answer)

    def script(self, number: int) -> Script:
        return self.scripts[number % len(self.scripts)]

    async def open(self, steps_done: int = 0) -> None:
        number, self.opened = self.opened, self.opened + 1
        if self.free:
            self.names[number] = self.free.popleft()
        opening = self.named(number, self.script(number).opening)
        verdict = await self.request("PUT", str(number), opening)
        assert verdict["judged_by"] == "model", "the benchmark's home has no champion"
        if steps_done:
            points = [json.loads(step)["points"] for step in self.script(number).steps[:steps_done]]
            body = json.dumps({"points": [point for step in points for point in step]}).encode()
            await self.request("POST", f"{number}/observations", self.named(number, body))
        self.waiting.append((number, steps_done))

    async def replace(self) -> None:
        await self.open()
        self.surplus += 1

    async def step(self) -> None:
        """Advances the deployment that has waited longest. Each opening lets an old one finish."""
        # An overloaded service holds every deployment in a request. The wait counts against it.
        while not self.waiting:
            await asyncio.sleep(0.05)
        number, done = self.waiting.popleft()
        body = self.named(number, self.script(number).steps[done])
        await self.request("POST", f"{number}/observations", body)
        if done + 1 >= STEPS and (self.surplus or done + 1 == MOST_STEPS):
            self.surplus = max(self.surplus - 1, 0)
            if number in self.names:
                self.free.append(self.names.pop(number))
            self.tasks.create_task(
                self.request("POST", f"{number}/finish", b'{"outcome": "succeeded"}')
            )
        else:
            self.waiting.append((number, done + 1))

    async def timed(self, name: str, request, due: float) -> None:
        await request()
        self.seconds[name].append(time.perf_counter() - due)

    async def pace(self, name: str, request, rate: float, seconds: float) -> None:
        began = time.perf_counter()
        for count in range(round(rate * seconds)):
            due = began + count / rate
            await asyncio.sleep(due - time.perf_counter())
            self.tasks.create_task(self.timed(name, request, due))

    async def run(self, seconds: float, scale: float) -> None:
        async with asyncio.TaskGroup() as self.tasks:
            self.tasks.create_task(self.pace("step", self.step, STEPS_A_SECOND * scale, seconds))
            self.tasks.create_task(
                self.pace("opening", self.replace, OPENINGS_A_SECOND * scale, seconds)
            )


@contextmanager
def service(home: Path, port: int):
    """Yields the process, and the seconds from its start to its first ready answer."""
    began = time.perf_counter()
    command = [*ROLLWATCH, "serve", "--home", home, "--port", port]
    sized = {"ROLLWATCH_SERVICE__CACHE_MEGABYTES": str(CACHE_MEGABYTES)}
    settings = sized | dict(os.environ) | {"ROLLWATCH_DEPENDENCIES": json.dumps(CALLS)}
    with running(command, home / "log", env=settings) as server:
        while not answers(f"http://127.0.0.1:{port}/readyz"):
            assert server.process.poll() is None, server.tail()
            time.sleep(0.05)
        yield psutil.Process(server.process.pid), time.perf_counter() - began


def interpreter_speed() -> float:
    """Millions of turns of a plain loop in a CPU second. On a shared host it can vary twofold."""
    began = time.process_time()
    sum(len(str(number)) for number in range(2_000_000))
    return 2 / (time.process_time() - began)


def cpu_seconds(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


async def under_load(
    load: Load, process: psutil.Process, held: int, seconds: float, scale: float
) -> dict:
    for number in range(held):
        await load.open(steps_done=number % STEPS)
        if number == STEPS:
            # By now a rollback has been explained, so every library is loaded.
            empty = process.memory_info().rss
    speed = interpreter_speed()
    cpu, own_cpu, began = cpu_seconds(process), time.process_time(), time.perf_counter()
    await load.run(seconds, scale)
    took = time.perf_counter() - began
    steps, openings = (np.array(load.seconds[name]) * 1e3 for name in ("step", "opening"))
    return {
        "open_deployments": len(load.waiting),
        "of_connected_services": len(load.names),
        "steps_a_second": len(steps) / took,
        "openings_a_second": len(openings) / took,
        "refused_and_retried": load.refused,
        "step_p50_ms": np.percentile(steps, 50),
        "step_p99_ms": np.percentile(steps, 99),
        "opening_p50_ms": np.percentile(openings, 50),
        "opening_p99_ms": np.percentile(openings, 99),
        "service_cores": (cpu_seconds(process) - cpu) / took,
        "generator_cores": (time.process_time() - own_cpu) / took,
        "interpreter_speed_before": speed,
        "interpreter_speed_after": interpreter_speed(),
        "mb_per_open_deployment": (process.memory_info().rss - empty)
        / (len(load.waiting) - STEPS)
        / 1e6,
        "resident_mb": process.memory_info().rss / 1e6,
    }


def measure(held: int = 1100, seconds: float = 60, scale: float = 1, form: str = "msgpack") -> dict:
    """`ROLLWATCH_*` variables apply, so it can measure another model or PostgreSQL."""
    dataset, port = fleet(), free_port()
    load = Load(
        port, [Script.of(dataset, each, form == "msgpack") for each in dataset.deployments[-20:]]
    )
    with tempfile.TemporaryDirectory() as folder:
        home = train(Path(folder), dataset)
        with service(home, port) as (process, _):
            figures = asyncio.run(under_load(load, process, held, seconds, scale))
            process.kill()
        with service(home, port) as (process, restart):
            return figures | {
                "restart_seconds": restart,
                "restart_cpu_seconds": cpu_seconds(process),
            }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--held", type=int, default=1100, help="deployments kept open")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--scale", type=float, default=1, help="multiplies both rates")
    parser.add_argument(
        "--form", choices=("msgpack", "json"), default="msgpack", help="of histories"
    )
    print(json.dumps(measure(**vars(parser.parse_args())), indent=2))
