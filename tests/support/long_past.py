"""Synthetic weeks of services with no mesh, with routes, pods and releases, in Prometheus."""

import re
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass

import httpx
import numpy as np

from tests.support.prometheus_fixtures import prometheus_server
from tests.support.servers import program

NAMES = ("cart", "checkout", "search", "users", "stock", "prices", "orders", "reviews", "media")
ROUTES = {"/items": 20.0, "/item/{id}": 8.0, "/export": 1.0}
BUCKETS = {"0.05": 0.6, "0.25": 0.995, "+Inf": 1.0}
LETTERS = list("bcdfghjklmnpqrstvwxz2456789")
CANARY_MINUTES, DAY_MINUTES = 15, 1440
SECONDS = "http_request_duration_seconds"


@dataclass(frozen=True)
class Pod:
    service: str
    name: str
    minutes: range
    is_faulty: bool


def _pods(services, releases, minutes, random):
    """Every fifth release fails on its rarest route, and is withdrawn."""
    starts = np.linspace(90, minutes - 120, releases).astype(int).tolist()
    for place, service in enumerate(NAMES[:services]):
        own = [(at, n % 5 == 4) for n, at in enumerate(starts) if n % services == place]
        for at, is_faulty in [(0, False), *own]:
            later = (start for start, bad in own if start > at and not bad)
            end = (at if is_faulty else next(later, minutes)) + CANARY_MINUTES
            version = "".join(random.choice(LETTERS, 10))
            for _ in range(2):
                name = f"{service}-{version}-{''.join(random.choice(LETTERS, 5))}"
                yield Pod(service, name, range(at, min(end, minutes)), is_faulty)


def _series(pod, start, random):
    steps = len(pod.minutes)
    for route, rate in ROUTES.items():
        served = random.poisson(60 * rate, steps)
        failed = random.binomial(served, 0.5 if pod.is_faulty and route == "/export" else 0.0005)
        labels = f',route="{route}"'
        yield "http_requests_total", f'{labels},status="200"', (served - failed).cumsum()
        yield "http_requests_total", f'{labels},status="500"', failed.cumsum()
        for bound, share in BUCKETS.items():
            yield f"{SECONDS}_bucket", f'{labels},le="{bound}"', (served * share).round().cumsum()
        yield f"{SECONDS}_count", labels, served.cumsum()
        yield f"{SECONDS}_sum", labels, (served * random.normal(0.06, 0.001, steps)).cumsum()
    yield "up", "", np.ones(steps)
    yield "process_start_time_seconds", "", np.full(steps, start + 60 * pod.minutes.start)
    yield "process_cpu_seconds_total", "", random.normal(12, 0.3, steps).cumsum()
    yield "process_resident_memory_bytes", "", random.normal(2e8, 1e6, steps).round()
    yield "process_open_fds", "", random.integers(30, 34, steps)


def _write_blocks(folder, pods, start, minutes, random):
    """A day at a time, since promtool reads its whole input once for each block."""
    series = [
        (f'{name}{{job="{pod.service}",namespace="shop",pod="{pod.name}"{labels}}}', pod, values)
        for pod in pods
        for name, labels, values in _series(pod, start, random)
    ]
    command = [program("promtool"), "tsdb", "create-blocks-from", "openmetrics", "--quiet"]
    for first in range(0, minutes, DAY_MINUTES):
        with (folder / "day.txt").open("w") as file:
            for name, pod, values in series:
                own = range(
                    max(first, pod.minutes.start), min(first + DAY_MINUTES, pod.minutes.stop)
                )
                part = values[own.start - pod.minutes.start :][: len(own)].round(3).tolist()
                times = (start + 60 * minute + 7 for minute in own)
                file.writelines(f"{name} {x} {at}\n" for x, at in zip(part, times, strict=True))
            file.write("# EOF\n")
        subprocess.check_output(
            [*command, "--max-block-duration=54h", "day.txt", "data"], cwd=folder
        )
    (folder / "day.txt").unlink()


@contextmanager
def long_past(folder, services, releases, minutes, now):
    """Yields the server's address. Its data ends ten minutes after `now`."""
    random, start = np.random.default_rng(0), 60 * (int(now) // 60 - minutes + 10)
    _write_blocks(folder, list(_pods(services, releases, minutes, random)), start, minutes, random)
    with prometheus_server(folder) as url:
        yield url


def queries_answered(url):
    """By the server's own count of the requests to its API."""
    counts = r'^prometheus_http_requests_total\{[^}]*handler="/api/v1/[^}]*\} (\S+)'
    return int(sum(map(float, re.findall(counts, httpx.get(f"{url}/metrics").text, re.M))))
