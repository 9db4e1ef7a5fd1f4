"""A small HTTP service. Arguments such as `leak_mb=2` switch on the change that a release carries.

service.js and Service.java do the same. The path of a request is the state of a backend that all
pods share: `/wait factor/share that fails/work factor`.
"""

import asyncio
import json
import os
import random
import sys
import time

MB = 2**20
knobs = {key: float(value) for key, value in (word.split("=") for word in sys.argv[1:])}
began = time.monotonic()
kept: list[bytes] = []
never = asyncio.Event()
idle: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = []


def age() -> float:
    return time.monotonic() - began


def keep(megabytes: float) -> None:
    kept.append(b"x" * int(megabytes * MB))


def cached_share() -> float:
    return min(age() / knobs["load_s"], 1)


def coldness() -> float:
    """1 for `cold_s` seconds. It then fades within a quarter of that time."""
    return min(max(5 - 4 * age() / knobs["cold_s"], 0), 1)


def has_begun() -> bool:
    """A leak, burnt CPU and the `late_` knobs wait for this."""
    return age() > knobs["late_s"]


def work(rounds: float) -> None:
    for _ in range(round(rounds)):
        items = [{"id": number, "price": random.random()} for number in range(12)]
        json.loads(json.dumps(sorted(items, key=lambda item: item["price"])))


async def call_upstream() -> bool:
    port = int(knobs["upstream"])
    reader, writer = idle.pop() if idle else await asyncio.open_connection("127.0.0.1", port)
    writer.write(b"GET / HTTP/1.1\r\nHost: upstream\r\n\r\n")
    head = await reader.readuntil(b"\r\n\r\n")
    idle.append((reader, writer))
    return head[9:12] == b"200"


async def answer(wait: float, fail: float, rounds: float) -> int:
    if age() > knobs["hang_s"]:
        await never.wait()
    work(rounds)
    wait *= knobs["wait_ms"] * random.lognormvariate(0, 0.4)
    wait *= 1 + knobs["cold_wait"] * coldness()
    if has_begun() and random.random() < knobs["late_share"]:
        wait *= knobs["late_factor"]
    if random.random() < knobs["slow_share"]:
        wait *= knobs["slow_factor"]
    if random.random() > cached_share():
        wait *= knobs["miss_factor"]
    await asyncio.sleep(wait / 1000)
    if knobs["upstream"] and random.random() < knobs["call_share"] and not await call_upstream():
        return 502
    fail += knobs["cold_fail"] * coldness()
    return 500 if random.random() < fail + knobs["fail"] * (age() > knobs["fail_s"]) else 200


async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    try:
        while True:
            path = (await reader.readuntil(b"\r\n\r\n")).split()[1]
            status = await answer(*map(float, path.split(b"/")[1:]))
            writer.write(b"HTTP/1.1 %d .\r\nContent-Length: 0\r\n\r\n" % status)
    except (asyncio.IncompleteReadError, ConnectionError):
        writer.close()


async def main() -> None:
    keep(knobs["ballast_mb"])
    await asyncio.sleep(knobs["delay_s"])
    await asyncio.start_server(serve, "127.0.0.1", int(knobs["port"]))
    loaded, last = 0.0, age()
    while age() < knobs["crash_s"]:
        await asyncio.sleep(0.05)
        share, passed, last = cached_share(), age() - last, age()
        if grown := 6 * (share - loaded) + knobs["leak_mb"] * passed * has_begun():
            keep(grown)
        burn = knobs["burn"] * has_begun() + knobs["cold_burn"] * coldness()
        loaded, until = share, time.thread_time() + burn * passed
        while time.thread_time() < until:
            pass
    os._exit(1)


asyncio.run(main())
