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

from benchmarks.releases import habits
from benchmarks.releases.changes import (
    CHANGES,
    LATE_FAULTS,
    Release,
    plan,
    plan_late,
    plan_together,
)
from benchmarks.releases.fleet import (
    CONNECTED,
    HABITS_BED,
    LATE_BED,
    NAMESPACE,
    SERVICES,
    Bed,
    Service,
)
from benchmarks.releases.mesh import END, LAG, Route, Topic
from benchmarks.releases.pods import CODE, Pod, usual_knobs
from benchmarks.releases.rollouts import roll_out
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
SCRAPE = """
global: {scrape_interval: 1s, scrape_timeout: 1s}
scrape_configs: [{job_name: bed, static_configs: [{targets: ["127.0.0.1:%d"]}]}]
"""
Done = list[tuple[Release, int]]
LAG_QUERY = f'sum(avg_over_time({LAG}{{consumergroup="$service"}}[$window]))'


async def run(
    bed: Bed,
    releases: dict[str, list[Release]],
    seed: int,
    first: int,
    port: int,
    classes: Path,
) -> Done:
    """Returns each release with its first slot."""
    doors = {service.name: free_port() for service in bed.services}
    numbers, done = itertools.count(), []

    def start_pod(service: Service, revision: str, knobs: dict[str, float], *how: object) -> Pod:
        knobs = usual_knobs(service) | {"upstream": doors.get(service.calls, 0)} | knobs
        return Pod(service, f"{service.name}-{revision}-{next(numbers):05d}", knobs, classes, *how)

    async def export(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await reader.readuntil(END)
        lines = (line for route in routes for line in route.metrics())
        head = b"HTTP/1.0 200 OK\r\nContent-Type: text/plain; version=0.0.4"
        writer.write(head + END + "".join(f"{line}\n" for line in lines).encode())
        writer.close()

    async def release_all(route: Route) -> None:
        for release in releases[route.service.name]:
            at = first + bed.history_steps + route.service.lead_steps + release.start
            await roll_out(bed, route, release, at, partial(start_pod, route.service))
            done.append((release, at))
            print(f"{len(done)}: {release}", file=sys.stderr)

    routes = [
        (Topic if one.consumers else Route)(one, start_pod(one, STABLE, {}), seed)
        for one in bed.services
    ]
    loads = []
    try:
        await asyncio.start_server(export, "127.0.0.1", port)
        for route in routes:
            await asyncio.start_server(route.serve_caller, "127.0.0.1", doors[route.service.name])
        await bed.until(first - SETTLING_STEPS + 2)
        loads = [asyncio.create_task(route.send_load()) for route in routes]
        await asyncio.gather(*map(release_all, routes))
        await asyncio.sleep(bed.step_seconds)
    finally:
        for load in loads:
            load.cancel()
        for pod in [pod for route in routes for pod in (route.stable, *route.new)]:
            await pod.stop()
    return done


def rounded(frame: ServiceFrame) -> ServiceFrame:
    """Four digits keep the recording small. A metric that the service does not have is left out."""
    kept = np.isfinite(frame.values).any(axis=1)
    values = np.vectorize(lambda value: float(f"{value:.4g}"))(frame.values)[kept]
    return replace(frame, metrics=tuple(itertools.compress(frame.metrics, kept)), values=values)


def _case(name: str, release: Release) -> dict[str, object]:
    return {
        "deployment_id": name,
        "change": release.change,
        "size": round(release.size, 3),
        "weight": release.weight,
        "onset": release.onset if release.change in LATE_FAULTS else 0,
        "harmful": int(CHANGES[release.change].harmful),
        "habit_height": round(release.habit.height, 3) if release.habit else "",
        "habit_steps": round(release.habit.steps, 1) if release.habit else "",
        "node": round(release.node, 3),
    }


def write(bed: Bed, done: Done, first: int, url: str, out: Path, seed: int) -> None:
    keys = {"url": url, "preset": "istio", "step_seconds": bed.step_seconds, "scrape_seconds": 1}
    if any(one.consumers for one in bed.services):
        keys["metrics"] = {LAG: LAG_QUERY}
    deployments, labels, own, rows = [], [], {}, []
    with open_source(Settings().changed(prometheus=keys)) as source:
        for number, (release, at) in enumerate(sorted(done, key=lambda one: one[1])):
            name, service = f"release-{number:03d}", f"{release.service}.{NAMESPACE}"
            slots, harmful = (at, at + release.steps), CHANGES[release.change].harmful
            deployments.append(
                Deployment(name, (service,), *(one * bed.step_seconds for one in slots))
            )
            labels.append(Label(name, "change", FAULTY * harmful))
            scope = {"revision": release.revision, "stable_revision": STABLE}
            question = (service, *slots, bed.step_seconds, scope)
            if release.weight < 1:
                new, stable = rounded(source.live(*question)), rounded(source.control(*question))
                own[name] = OwnSeries({service: new}, {service: stable})
            rows.append(_case(name, release))
        end = max(at + release.steps for release, at in done)
        frames = [
            rounded(source.whole_service(f"{one.name}.{NAMESPACE}", first, end, bed.step_seconds))
            for one in bed.services
        ]
        if any(one.habit for one in bed.services):
            changes = [row["change"] for row in rows]
            deployments, labels = habits.as_a_team_records(deployments, changes, seed)
        tables = {"deployments": deployments, "labels": labels, "definitions": source.definitions}
    write_dataset(Dataset.of(frames, own=own, **tables), out, metrics_format="parquet")
    for path in sorted(out.glob("pods/*.csv")):
        path.with_suffix(".csv.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
        path.unlink()
    write_csv(out / "cases.csv", list(rows[0]), [list(row.values()) for row in rows])
    calls = [
        (f"{one.name}.{NAMESPACE}", f"{one.calls}.{NAMESPACE}") for one in bed.services if one.calls
    ]
    if calls:
        write_csv(out / "dependencies.csv", ("caller", "callee"), calls)


def record(out: Path, bed: Bed, releases: dict[str, list[Release]], seed: int) -> None:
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
            first = int(time.time() / bed.step_seconds) + SETTLING_STEPS
            done = uvloop.run(run(bed, releases, seed, first, exporter, folder))
            write(bed, done, first, f"http://{address}", out, seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a new folder")
    parser.add_argument(
        "--rounds", type=int, default=30, help="releases of each service, 96 s each"
    )
    parser.add_argument("--seed", type=int, default=1)
    fleets = parser.add_mutually_exclusive_group()
    fleets.add_argument(
        "--together", action="store_true", help="callers and callees at once, 126 s a round"
    )
    fleets.add_argument(
        "--habits", action="store_true", help="services with launch habits, 80 s a round"
    )
    fleets.add_argument(
        "--late", action="store_true", help="faults that begin after the rollout, 104 s a round"
    )
    parser.add_argument(
        "--harmful", type=float, help=f"with --habits: their share, {habits.HARMFUL_SHARE} if unset"
    )
    args = parser.parse_args()
    if args.harmful is not None and not (args.habits and 0 <= args.harmful <= 0.5):
        parser.error("--harmful needs --habits, and a share from 0 to 0.5")
    if args.habits:
        share = habits.HARMFUL_SHARE if args.harmful is None else args.harmful
        record(args.out, HABITS_BED, habits.plan(args.rounds, args.seed, share), args.seed)
    elif args.late:
        record(args.out, LATE_BED, plan_late(args.rounds, args.seed), args.seed)
    elif args.together:
        record(args.out, Bed(CONNECTED), plan_together(args.rounds, args.seed), args.seed)
    else:
        record(args.out, Bed(SERVICES), plan(args.rounds, args.seed), args.seed)
