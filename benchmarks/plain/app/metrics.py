"""A pod's metrics, as a client library writes them, for a tenth of the CPU that one takes.

As there, a labelled series does not exist until it is first used, and a restart forgets it.
"""

import resource
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path

SECONDS = (0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1.0, 2.5, 5.0, 7.5, 10.0)
BYTES = (100.0, 1000.0, 10_000.0, 100_000.0)
STARTED = time.time()


class Histogram:
    """With no edges, it is a summary."""

    def __init__(self, name: str, labels: str, edges: tuple[float, ...]) -> None:
        self._edges, self._counts, self._sum = edges, [0] * (len(edges) + 1), 0.0
        buckets = [f'{name}_bucket{{{labels},le="{edge}"}}' for edge in (*edges, "+Inf") if edges]
        names = (*buckets, f"{name}_count{{{labels}}}", f"{name}_sum{{{labels}}}")
        self._template = "\n".join(f"{one} %s" for one in names)

    def observe(self, value: float) -> None:
        self._counts[bisect_left(self._edges, value)] += 1
        self._sum += value

    def __str__(self) -> str:
        buckets = accumulate(self._counts) if self._edges else ()
        return self._template % (*buckets, sum(self._counts), self._sum)


class Registry:
    def __init__(self) -> None:
        self._values: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)
        self._histograms: dict[tuple[str, str], dict[str, Histogram]] = defaultdict(dict)

    def add(self, name: str, labels: str, amount: float = 1) -> None:
        family = self._values[name, "counter" if name.endswith("_total") else "gauge"]
        family[labels] = family.get(labels, 0) + amount

    def set(self, name: str, labels: str, value: float) -> None:
        self._values[name, "counter" if name.endswith("_total") else "gauge"][labels] = value

    def observe(self, name: str, labels: str, value: float, edges: tuple[float, ...]) -> None:
        family = self._histograms[name, "histogram" if edges else "summary"]
        if labels not in family:
            family[labels] = Histogram(name, labels, edges)
        family[labels].observe(value)

    def _measure_process(self) -> None:
        virtual, resident = Path("/proc/self/statm").read_text().split()[:2]
        for name, value in {
            "cpu_seconds_total": round(time.process_time(), 2),
            "virtual_memory_bytes": int(virtual) * resource.getpagesize(),
            "resident_memory_bytes": int(resident) * resource.getpagesize(),
            "open_fds": sum(1 for _ in Path("/proc/self/fd").iterdir()),
            "max_fds": resource.getrlimit(resource.RLIMIT_NOFILE)[0],
            "start_time_seconds": round(STARTED, 2),
        }.items():
            self.set(f"process_{name}", "", value)

    def lines(self) -> Iterator[str]:
        self._measure_process()
        for (name, kind), values in self._values.items():
            yield f"# TYPE {name} {kind}"
            for labels, value in values.items():
                yield f"{name}{{{labels}}} {value}" if labels else f"{name} {value}"
        for (name, kind), histograms in self._histograms.items():
            yield f"# TYPE {name} {kind}"
            yield from map(str, histograms.values())


IN_FLIGHT = {"client": "http_requests_in_progress", "otel": "http_server_active_requests"}
# Work done, the label of its result with its two values, duration, backlog and age.
WORKER_NAMES = {
    "jobs": (
        *("jobs_processed_total", 'status="success"', 'status="failure"', "job_duration_seconds"),
        *("queue_depth", "queue_oldest_message_age_seconds"),
    ),
    "tasks": (
        *("worker_tasks_total", 'outcome="ok"', 'outcome="error"', "worker_task_duration_seconds"),
        *("worker_queue_backlog", "worker_queue_oldest_task_age_seconds"),
    ),
}


def count_request(
    registry: Registry, scheme: str, route: str, status: int, seconds: float, size: int
) -> None:
    if scheme == "otel":
        labels = (
            f'http_request_method="GET",http_response_status_code="{status}",http_route="{route}"'
        )
        registry.observe("http_server_request_duration_seconds", labels, seconds, SECONDS)
        registry.observe("http_server_response_body_size_bytes", labels, size, BYTES)
    else:
        labels = f'method="GET",route="{route}"'
        registry.add("http_requests_total", f'{labels},status="{status}"')
        registry.observe("http_request_duration_seconds", labels, seconds, SECONDS)
        registry.observe("http_response_size_bytes", labels, size, ())


def count_job(registry: Registry, scheme: str, queue: str, failed: bool, seconds: float) -> None:
    done, good, bad, duration, *_ = WORKER_NAMES[scheme]
    registry.add(done, f'queue="{queue}",{bad if failed else good}')
    registry.observe(duration, f'queue="{queue}"', seconds, SECONDS)


def set_backlog(registry: Registry, scheme: str, queue: str, depth: int, age: float) -> None:
    for name, value in zip(WORKER_NAMES[scheme][-2:], (depth, age), strict=True):
        registry.set(name, f'queue="{queue}"', value)
