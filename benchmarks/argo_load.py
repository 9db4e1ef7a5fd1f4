"""Five hundred rollouts through Argo's route, on a real Prometheus, with the Istio preset.

The data is synthetic, and 40 minutes old at most, so a history costs its requests and few samples.
Prometheus, the database, the replicas and this program share the machine.
"""

import asyncio
import json
import re
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import httpx
import numpy as np
import sqlalchemy as sa

from benchmarks.installation import openmetrics, question, replica
from rollwatch.settings import load_settings
from rollwatch.store import deployments, tables
from rollwatch.store.database import Database, open_database
from tests.support.prometheus_fixtures import prometheus_server
from tests.support.servers_fixtures import postgres_server

STEP, SETTLE, BURST, STEPS_TIMED = 60, 30, 200, 3
# Release 0.1.0 asked for each metric of the new and of the stable pods, and for its history.
QUERIES_A_STEP, QUERIES_TO_OPEN = 16, 8


def probe(urls: list[str], seconds: list[float], stop: threading.Event) -> None:
    with httpx.Client(timeout=60) as client:
        while not stop.wait(0.1):
            for url in urls:
                began = time.monotonic()
                ready = client.get(f"{url}/readyz").is_success
                seconds.append(time.monotonic() - began if ready else 60)


async def measure_all(urls: list[str], names: list[str], seconds: float = 0) -> list[dict]:
    """As Argo does: on a connection each, spread over an interval."""

    async def measure(place: int, name: str) -> dict:
        await asyncio.sleep(seconds * place / len(names))
        answer = await client.post(
            f"{urls[place % len(urls)]}/v1/argo/measure", json=question(name)
        )
        return answer.raise_for_status().json()

    limits = httpx.Limits(max_connections=None, max_keepalive_connections=0)
    async with httpx.AsyncClient(timeout=120, limits=limits) as client:
        return await asyncio.gather(*(measure(*each) for each in enumerate(names)))


def requests_to(prometheus: str) -> int:
    pattern = r'prometheus_http_requests_total\{[^}]*query_range"\} (\S+)'
    return int(sum(map(float, re.findall(pattern, httpx.get(f"{prometheus}/metrics").text))))


def delays(database: Database, settles: int, count: int, found: list[float]) -> None:
    """How long after a step had settled each verdict on it could be read."""
    query = sa.select(sa.func.count()).select_from(tables.deployments)
    query = query.where(deployments.CURRENT["end"] >= settles - SETTLE)
    time.sleep(max(settles - time.time(), 0))
    ready = 0
    while ready < count and time.time() < settles + STEP - 5:
        time.sleep(0.1)
        with database.read() as connection:
            before, ready = ready, connection.scalar(query)
        found += [time.time() - settles] * (ready - before)
    found += [STEP] * (count - ready)


def case(folder: Path, prometheus: str, names: list[str], address: str | None) -> dict:
    folder.mkdir()
    stores = f'[stores]\ndatabase = "{address}"\n' if address else ""
    config = folder / "rollwatch.toml"
    config.write_text(f'{stores}[prometheus]\nurl = "{prometheus}"\npreset = "istio"\n')
    probes, waits, stop = [], [], threading.Event()
    with ExitStack() as stack:
        database = stack.enter_context(open_database(load_settings(config, folder)))
        urls = [stack.enter_context(replica(folder, config))[0] for _ in range(2 if address else 1)]
        threading.Thread(target=probe, args=(urls, probes, stop), daemon=True).start()
        stack.callback(stop.set)
        began, at_first = time.monotonic(), requests_to(prometheus)
        asyncio.run(measure_all(urls, names[:BURST]))
        burst_seconds = time.monotonic() - began
        asyncio.run(measure_all(urls, names[BURST:], 10))
        # Every history is read within the first step, and the second is left for stragglers.
        first = (int(time.time()) // STEP + 3) * STEP + SETTLE
        time.sleep(first - 5 - time.time())
        opened = requests_to(prometheus)
        for settles in range(first, first + STEPS_TIMED * STEP, STEP):
            timing = threading.Thread(target=delays, args=(database, settles, len(names), waits))
            timing.start()
            asyncio.run(measure_all(urls, names, settles + STEP - 6 - time.time()))
            timing.join()
        a_step = (requests_to(prometheus) - opened) / STEPS_TIMED / len(names)
        said = [one["verdict"] for one in asyncio.run(measure_all(urls, names, 5))]
    to_open = (opened - at_first) / len(names)
    return {
        "requests_to_open": to_open,
        "requests_a_step": a_step,
        "times_fewer_a_step": QUERIES_A_STEP / a_step,
        "times_fewer_in_30_steps": (QUERIES_TO_OPEN + 30 * QUERIES_A_STEP)
        / (to_open + 30 * a_step),
        "verdict_p99_seconds": float(np.quantile(waits, 0.99)),
        "verdicts_within_5_seconds": float(np.mean(np.array(waits) <= 5)),
        "readyz_longest_seconds": max(probes),
        "burst_seconds": burst_seconds,
        "wrong_verdicts": sum(
            one != ("healthy" if place % 10 else "rollback") for place, one in enumerate(said)
        ),
    }


def measure(count: int = 500) -> dict:
    names, now = [f"service-{number}" for number in range(count)], int(time.time())
    text = openmetrics(
        dict.fromkeys(names, now), set(names[::10]), range(now - 1200, now + 1200, 30)
    )
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        prometheus = stack.enter_context(prometheus_server(folder := Path(scratch), text))
        found = {"sqlite": case(folder / "sqlite", prometheus, names, None)}
        postgres = stack.enter_context(postgres_server(folder / "postgres.log"))
        address = stack.enter_context(postgres.database())
        return found | {"postgresql": case(folder / "postgresql", prometheus, names, address)}


if __name__ == "__main__":
    print(json.dumps(measure(*map(int, sys.argv[1:])), indent=2))
