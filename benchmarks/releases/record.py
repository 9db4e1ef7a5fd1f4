"""Runs the test bed, and writes what Prometheus saw as a dataset. Needs Linux, Node and a JDK."""

import argparse
import asyncio
import gzip
import itertools
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import uvloop

from benchmarks.releases import fleet
from benchmarks.releases.changes import CHANGES, Release, plan, plan_together
from benchmarks.releases.fleet import CONNECTED, NAMESPACE, SERVICES, STEP_SECONDS, Service
from benchmarks.releases.mesh import END, Route
from benchmarks.releases.pods import CODE, Pod, usual_knobs
from benchmarks.releases.rollouts import roll_out, until
from rollwatch.core.dataset import Dataset, OwnSeries
from rollwatch.core.files import write_csv
from rollwatch.core.records import FAULTY, Deployment, Label, ServiceFrame
from rollwatch.settings import Settings
from rollwatch.sources.catalog import open_source
from rollwatch.sources.files.writer import write_dataset
from tests.support.servers import free_port, running

STABLE = "stbl2"
# The first pods warm up too, and that is no part of the history.
SETTLING_STEPS = 20
LATE = ("late-errors", "hang")
SCRAPE = """
global: {scrape_interval: 1s, scrape_timeout: 1s}
scrape_configs: [{job_name: bed, static_configs: [{targets: ["127.0.0.1:%d"]}]}]
"""
Done = list[tuple[Release, int]]
Services = tuple[Service, ...]


async def run(
    services: Services,
    releases: dict[str, list[Release]],
    seed: int,
    first: int,
    port: int,
    classes: Path,
) -> Done:
    """Returns each release with its first slot."""
    doors = {service.name: free_port() for service in services}
    numbers, done = itertools.count(), []

    def start_pod(service: Service, revision: str, knobs: dict[str, float], *how: object) -> Pod:
        knobs = usual_knobs(service) | {"upstream": doors.get(service.calls, 0)} | knobs
        return Pod(service, f"{service.name}-{revision}-{next(numbers):05d}", knobs, classes, *how)

    async def export(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await reader.readuntil(END)
        lines = (line for route in routes for pod in route.pods() for line in pod.metrics())
        head = b"HTTP/1.0 200 OK\r\nContent-Type: text/plain; version=0.0.4"
        writer.write(head + END + "".join(f"{line}\n" for line in lines).encode())
        writer.close()

    async def release_all(route: Route) -> None:
        for release in releases[route.service.name]:
            at = first + fleet.HISTORY_STEPS + route.service.lead_steps + release.start
            await roll_out(route, release, at, partial(start_pod, route.service))
            done.append((release, at))
            print(f"{len(done)}: {release}", file=sys.stderr)

    routes = [Route(one, start_pod(one, STABLE, {}), seed) for one in services]
    loads = []
    try:
        await asyncio.start_server(export, "127.0.0.1", port)
        for route in routes:
            await asyncio.start_server(route.serve_caller, "127.0.0.1", doors[route.service.name])
        await until(first - SETTLING_STEPS + 2)
        loads = [asyncio.create_task(route.send_load()) for route in routes]
        await asyncio.gather(*map(release_all, routes))
        await asyncio.sleep(STEP_SECONDS)
    finally:
        for load in loads:
            load.cancel()
        for pod in [pod for route in routes for pod in (route.stable, *route.new)]:
            await pod.stop()
    return done


def _rounded(frame: ServiceFrame) -> ServiceFrame:
    """Four digits keep the recording small."""
    return replace(frame, values=np.vectorize(lambda value: float(f"{value:.4g}"))(frame.values))


def write(services: Services, done: Done, first: int, url: str, out: Path) -> None:
    keys = {"url": url, "preset": "istio", "step_seconds": STEP_SECONDS, "scrape_seconds": 1}
    deployments, labels, own, rows = [], [], {}, []
    with open_source(Settings().changed(prometheus=keys)) as source:
        for number, (release, at) in enumerate(sorted(done, key=lambda one: one[1])):
            name, service = f"release-{number:03d}", f"{release.service}.{NAMESPACE}"
            slots, harmful = (at, at + release.steps), CHANGES[release.change].harmful
            deployments.append(Deployment(name, (service,), *(one * STEP_SECONDS for one in slots)))
            labels.append(Label(name, "change", FAULTY * harmful))
            scope = {"revision": release.revision, "stable_revision": STABLE}
            question = (service, *slots, STEP_SECONDS, scope)
            if release.weight < 1:
                new, stable = _rounded(source.live(*question)), _rounded(source.control(*question))
                own[name] = OwnSeries({service: new}, {service: stable})
            onset = release.onset if release.change in LATE else 0
            rows.append((name, release.change, round(release.size, 3), release.weight, onset))
        end = max(at + release.steps for release, at in done)
        frames = [
            _rounded(source.whole_service(f"{one.name}.{NAMESPACE}", first, end, STEP_SECONDS))
            for one in services
        ]
        tables = {"deployments": deployments, "labels": labels, "definitions": source.definitions}
    write_dataset(Dataset.of(frames, own=own, **tables), out, metrics_format="parquet")
    for path in sorted(out.glob("pods/*.csv")):
        path.with_suffix(".csv.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
        path.unlink()
    write_csv(out / "cases.csv", ("deployment_id", "change", "size", "weight", "onset"), rows)
    calls = [
        (f"{one.name}.{NAMESPACE}", f"{one.calls}.{NAMESPACE}") for one in services if one.calls
    ]
    write_csv(out / "dependencies.csv", ("caller", "callee"), calls)


def record(out: Path, rounds: int, seed: int, together: bool) -> None:
    if missing := [name for name in ("prometheus", "node", "javac") if not shutil.which(name)]:
        sys.exit(f"The test bed needs {', '.join(missing)}")
    if out.exists():
        sys.exit(f"{out} exists; name a new folder")
    with tempfile.TemporaryDirectory() as name:
        folder, exporter, address = Path(name), free_port(), f"127.0.0.1:{free_port()}"
        subprocess.run(["javac", "-d", folder, CODE / "Service.java"], check=True)
        (folder / "prometheus.yml").write_text(SCRAPE % exporter)
        command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        with running([*command, f"--web.listen-address={address}"], folder / "log", cwd=folder):
            first = int(time.time() / STEP_SECONDS) + SETTLING_STEPS
            services, planner = (CONNECTED, plan_together) if together else (SERVICES, plan)
            done = uvloop.run(run(services, planner(rounds, seed), seed, first, exporter, folder))
            write(services, done, first, f"http://{address}", out)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a new folder")
    parser.add_argument(
        "--rounds", type=int, default=30, help="releases of each service, 96 s each"
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--together", action="store_true", help="callers and callees at once, 126 s a round"
    )
    record(**vars(parser.parse_args()))
