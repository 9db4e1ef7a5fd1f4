"""Runs the stack, and keeps Prometheus's data, the logs and cases.csv. Needs Linux."""

import argparse
import asyncio
import json
import shutil
import sys
import time
from pathlib import Path

import uvloop

from benchmarks.plain import fleet
from benchmarks.plain.changes import CHANGES, Release, plan
from benchmarks.plain.fleet import PAUSE_STEPS, RELEASE_STEPS, STEP_SECONDS, Service
from benchmarks.plain.load import Balancer, Broker
from benchmarks.plain.pods import Cluster
from benchmarks.plain.rollouts import BED, Controller
from rollwatch.core.files import write_csv
from tests.support.servers import answers, free_port, running, wait_for

SCRAPE = f"""
global: {{scrape_interval: {fleet.SCRAPE_SECONDS}s, scrape_timeout: {fleet.SCRAPE_SECONDS}s}}
scrape_configs: [{{job_name: pods, file_sd_configs: [{{files: [targets.json]}}]}}]
"""
ROUND_STEPS = RELEASE_STEPS + PAUSE_STEPS
# Between one service's release and the next one's, so that few processes start at once.
STAGGER_STEPS = 0.2


def _case(service: Service, release: Release, first: float, target: str) -> dict[str, object]:
    change = CHANGES[release.change]
    return {
        "service": service.name,
        "version": release.version,
        "start": int(first * STEP_SECONDS),
        "end": int(first + RELEASE_STEPS) * STEP_SECONDS,
        "change": release.change,
        "harmful": int(change.harmful),
        "size": round(release.size, 3),
        "weight": release.weight,
        "onset": release.onset,
        "dimension": change.target.removeprefix("thin "),
        "target": target,
    }


async def run(
    out: Path, releases: dict[Service, list[Release]], seed: int, first: int
) -> list[dict[str, object]]:
    """`first` is the slot of the first releases."""
    cluster, cases = Cluster(out), []

    async def operate(number: int, service: Service) -> None:
        load, port = (Broker if service.is_worker else Balancer)(service, seed), 0
        if isinstance(load, Broker):
            await asyncio.start_server(load.serve, "127.0.0.1", port := free_port())
        controller = Controller(cluster, load, port, seed)
        await asyncio.gather(*(pod.ready.wait() for pod in load.stable))
        async with asyncio.TaskGroup() as group:
            sending = group.create_task(load.send())
            for turn, release in enumerate(releases[service]):
                at = first + turn * ROUND_STEPS + number * STAGGER_STEPS
                cases.append(_case(service, release, at, await controller.roll_out(release, at)))
                print(f"{len(cases)}:", *cases[-1].values(), file=sys.stderr)
            await BED.until(first + len(releases[service]) * ROUND_STEPS)
            sending.cancel()

    try:
        await asyncio.gather(*(operate(*one) for one in enumerate(releases)))
    finally:
        await cluster.stop()
    return sorted(cases, key=lambda case: (case["start"], case["service"]))


def record(out: Path, rounds: int, seed: int, history_steps: int) -> None:
    out.mkdir(parents=True)
    (out / "prometheus.yml").write_text(SCRAPE)
    address = f"127.0.0.1:{free_port()}"
    command = (
        *("prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"),
        *("--scrape.discovery-reload-interval=200ms", f"--web.listen-address={address}"),
    )
    with running(command, out / "prometheus.log", cwd=out) as server:
        wait_for(lambda: answers(f"http://{address}/-/ready"), "Prometheus", servers=[server])
        print(f"Prometheus is at http://{address}", file=sys.stderr)
        start = int(time.time() / STEP_SECONDS) + fleet.SETTLING_STEPS
        cases = uvloop.run(run(out, plan(rounds, seed), seed, start + history_steps))
    write_csv(out / "cases.csv", list(cases[0]), [list(case.values()) for case in cases])
    end = start + history_steps + rounds * ROUND_STEPS - 1
    about = {"seed": seed, "start": start * STEP_SECONDS, "end": end * STEP_SECONDS}
    (out / "recording.json").write_text(json.dumps(about))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("out", type=Path, help="a new folder")
    add("--rounds", type=int, default=11, help="releases of each service, 132 s each")
    add("--seed", type=int, default=1)
    add("--history", type=int, default=fleet.HISTORY_STEPS, help="quiet steps at the start")
    args = parser.parse_args()
    if not shutil.which("prometheus"):
        parser.error("the test bed needs prometheus")
    if args.out.exists():
        parser.error(f"{args.out} exists; name a new folder")
    if args.rounds < 1:
        parser.error("--rounds must be 1 or more")
    record(args.out.resolve(), args.rounds, args.seed, args.history)
