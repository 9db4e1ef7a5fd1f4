"""An API or a worker. Each line of standard input changes its knobs, and it ends with that input.

It prints a line once it has been scraped, and logs to standard error, one JSON record an entry.
"""

import asyncio
import json
import os
import random
import resource
import sys
import time

import uvloop

from benchmarks.plain.app import logs, metrics

END = b"\r\n\r\n"
MOST_DESCRIPTORS = 1024
CLIENT_ERROR_SHARE, SLOW_SHARE, SLOW_FACTOR = 0.01, 0.004, 5
# By the share of the requests or jobs that write it. None of these makes one fail.
EVERYDAY = (
    (0.02, "info", "handled item {id} in {n} ms, errors=0", None),
    (0.003, "warning", "slow query took {n} ms", None),
    (0.0003, "error", "could not read event {id}", logs.RARE),
)
knobs = json.loads(os.environ["KNOBS"])
registry, began, kept = metrics.Registry(), time.monotonic(), []


def log(level: str, message: str, raised: logs.Raised | None = None) -> None:
    line = logs.line(knobs["log_format"], level, message, raised, knobs["line_shift"])
    sys.stderr.write(
        json.dumps({"time": time.time(), "labels": knobs["labels"], "line": line}) + "\n"
    )
    if knobs["counts_logs"]:
        registry.add("log_messages_total", f'level="{level}"')


def log_in_passing() -> None:
    for share, *entry in EVERYDAY:
        if random.random() < share:
            log(*entry)
    if random.random() < knobs["log_error_share"]:
        log("error", logs.WORDINGS[knobs["wording"] % len(logs.WORDINGS)])
    if random.random() < knobs["log_error_share"] * knobs.get("known_errors", 1):
        log("error", "cache lookup failed, reading from the database", logs.RESET)
    if random.random() < knobs.get("raise_share", 0):
        log("error", "could not finish item {id}", logs.Raised(*knobs["raised"]))


def fault(name: str, part: str, usual: float) -> float:
    return knobs.get(name, usual) if knobs.get("only") in (None, part) else usual


def wait_of(part: str) -> float:
    cold = max(1 - (time.monotonic() - began) / knobs.get("cold_s", 1), 0)
    factor = fault("slow", part, 1) * knobs.get("node_slow", 1) * (1 + knobs.get("cold", 0) * cold)
    factor *= random.lognormvariate(0, 0.4) * (SLOW_FACTOR if random.random() < SLOW_SHARE else 1)
    return knobs["parts"][part]["wait_ms"] * factor / 1000


def fails(part: str) -> bool:
    log_in_passing()
    share = knobs["error_share"] + fault("fail", part, 0) + knobs.get("node_fail", 0)
    once = fault("fail_once", part, 0) and knobs.pop("fail_once")
    if failed := bool(once) or random.random() < share:
        log("error", "gave up on item {id}", logs.TIMEOUT)
    return failed


class Connection(asyncio.Protocol):
    scraped = False

    def connection_made(self, transport: asyncio.Transport) -> None:
        self._transport = transport

    def data_received(self, data: bytes) -> None:
        path, arrived = data.split(b" ", 2)[1].decode(), time.perf_counter()
        if path == "/metrics":
            self._scrape = asyncio.create_task(self._export(arrived))
            return
        registry.add(metrics.IN_FLIGHT[knobs["scheme"]], "")
        if not fault("hang", path, 0):
            asyncio.get_running_loop().call_later(wait_of(path), self._answer, path, arrived)

    def _answer(self, path: str, arrived: float) -> None:
        part = knobs["parts"][path]
        status, size = 200, part["bytes"] * fault("size", path, 1) * random.lognormvariate(0, 0.3)
        if fails(path):
            status, size = 500, 60
        elif random.random() < CLIENT_ERROR_SHARE:
            status, size = 404, 40
        self._send(status, b"x" * int(size))
        registry.add(metrics.IN_FLIGHT[knobs["scheme"]], "", -1)
        seconds = time.perf_counter() - arrived
        metrics.count_request(registry, knobs["scheme"], part["label"], status, seconds, int(size))

    def _send(self, status: int, body: bytes) -> None:
        head = b"HTTP/1.1 %d .\r\nContent-Type: text/plain; version=0.0.4\r\nContent-Length: %d"
        if not self._transport.is_closing():
            self._transport.write(head % (status, len(body)) + END + body)

    async def _export(self, arrived: float) -> None:
        if knobs["broker"]:
            await read_backlogs()
        body = "\n".join((*registry.lines(), "")).encode()
        self._send(200, body)
        if knobs["scheme"] == "client":
            # Middleware sees the scrapes too.
            seconds = time.perf_counter() - arrived
            metrics.count_request(registry, "client", "/metrics", 200, seconds, len(body))
        if not Connection.scraped:
            Connection.scraped = True
            print("ready", flush=True)
            start_work()


async def read_backlogs() -> None:
    reader, writer = await asyncio.open_connection("127.0.0.1", knobs["broker"])
    writer.write(b"?\n")
    for queue, (depth, age) in json.loads(await reader.readline()).items():
        metrics.set_backlog(registry, knobs["scheme"], queue, depth, age)
    writer.close()


async def consume(queue: str) -> None:
    reader, writer = await asyncio.open_connection("127.0.0.1", knobs["broker"])
    while not knobs.get("draining") and not fault("hang", queue, 0):
        writer.write(f"{queue}\n".encode())
        await reader.readline()
        taken = time.perf_counter()
        await asyncio.sleep(wait_of(queue))
        metrics.count_job(
            registry, knobs["scheme"], queue, fails(queue), time.perf_counter() - taken
        )
    # A stuck consumer keeps its connection.
    kept.append(writer)


async def leak() -> None:
    while True:
        await asyncio.sleep(1)
        kept.append(b"x" * int(knobs.get("leak_mb", 0) * 2**20))
        for _ in range(round(knobs.get("leak_fds", 0))):
            os.open(os.devnull, os.O_RDONLY)


def start_work() -> None:
    for queue, part in knobs["parts"].items():
        kept.extend(asyncio.create_task(consume(queue)) for _ in range(part["consumers"]))
    if "leak_mb" in knobs or "leak_fds" in knobs:
        kept.append(asyncio.create_task(leak()))
    if "crash_s" in knobs:
        asyncio.get_running_loop().call_later(
            knobs["crash_s"] * random.uniform(0.8, 1.2), os._exit, 1
        )


async def main() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (MOST_DESCRIPTORS, MOST_DESCRIPTORS))
    loop, orders = asyncio.get_running_loop(), asyncio.StreamReader()
    await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(orders), sys.stdin)
    await loop.create_server(Connection, "127.0.0.1", knobs["port"])
    log("info", "listening")
    async for order in orders:
        knobs.update(json.loads(order))


uvloop.run(main())
