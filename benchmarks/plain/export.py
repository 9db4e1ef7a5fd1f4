"""Makes a dataset of a raw recording, as a new user would: with `init`, and then `backfill`."""

import argparse
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks.plain.fleet import STEP_SECONDS
from benchmarks.releases.habits import with_outcomes
from benchmarks.releases.record import rounded
from benchmarks.releases.report import cases
from rollwatch.core.dataset import Dataset, OwnSeries
from rollwatch.core.files import write_csv
from rollwatch.core.records import Deployment
from rollwatch.core.time import iso
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset
from rollwatch.sources.files.writer import write_dataset
from tests.sources.loki_server import loki_server
from tests.support.servers import answers, free_port, running, wait_for

SETTINGS = "rollwatch.toml"
# `init` measures what reports now, so the command's clock is set back to the recording's end.
AT_A_TIME = """
import runpy, sys, time
clock, behind = time.time, time.time() - float(sys.argv.pop(1))
time.time = lambda: clock() - behind
runpy.run_module("rollwatch", run_name="__main__")
"""


@contextmanager
def served(raw: Path, folder: Path) -> Iterator[tuple[str, str]]:
    """The addresses of Prometheus, on a copy of the recording's data, and of its logs."""
    shutil.copytree(raw / "data", folder / "data")
    (folder / "prometheus.yml").write_text("{}")
    address = f"127.0.0.1:{free_port()}"
    command = ("prometheus", "--storage.tsdb.path=data", "--config.file=prometheus.yml")
    with (
        running(
            [*command, f"--web.listen-address={address}"], folder / "log", cwd=folder
        ) as server,
        loki_server() as loki,
    ):
        for path in raw.glob("logs/*.jsonl"):
            if entries := [json.loads(line) for line in path.read_text().splitlines()]:
                loki.load(entries[0]["labels"], [(one["time"], one["line"]) for one in entries])
        wait_for(lambda: answers(f"http://{address}/-/ready"), "Prometheus", servers=[server])
        yield f"http://{address}", loki.url


def _rollwatch(folder: Path, now: float, *words: str, **variables: str) -> None:
    """In a new home, and with none of the caller's own settings."""
    plain = {key: value for key, value in os.environ.items() if not key.startswith("ROLLWATCH_")}
    command = (sys.executable, "-c", AT_A_TIME, str(now), *words)
    if code := subprocess.run(command, cwd=folder, env=plain | variables).returncode:
        sys.exit(f"rollwatch {words[0]} ended with {code}")


def as_recorded(
    found: tuple[Deployment, ...], rows: list[dict[str, str]], seed: int
) -> tuple[list[Deployment], list[str]]:
    """The rollouts that `backfill` found, as a team's records have them, and each case's id.

    Only harmful releases were taken back, so the outcomes that it guessed would give the truth
    away. So would the steps in which their pods are drained, which are cut.
    """
    releases, harmful = [], []
    for case in rows:
        prefix = f"{case['service']}/{case['version']}/"
        own = (one for one in found if one.id.startswith(prefix) and one.start < int(case["end"]))
        if (release := next(own, None)) is None:
            sys.exit(f"backfill did not find version {case['version']} of {case['service']}")
        if int(case["harmful"]):
            release = replace(release, end=min(release.end, int(case["end"])))
            harmful.append(release.id)
        releases.append(release)
    ids = [one.id for one in releases]
    recorded = with_outcomes(releases, harmful, random.Random(f"records {seed}"))
    others = [one for one in found if one.id not in ids]
    return sorted(recorded + others, key=lambda one: (one.start, one.id)), ids


def write_small(dataset: Dataset, out: Path) -> None:
    def own_series(deployment: Deployment) -> OwnSeries:
        own = dataset.own_series(deployment)
        return OwnSeries(
            {name: rounded(frame) for name, frame in own.live.items()},
            {name: rounded(frame) for name, frame in own.control.items()},
        )

    small = replace(dataset, frame=lambda name: rounded(dataset.frame(name)), own_series=own_series)
    write_dataset(small, out, metrics_format="parquet")
    paths = sorted(out.glob("pods/*.csv"))
    types = pyarrow.csv.ConvertOptions(column_types={"value": pa.float64()})
    table = pa.concat_tables(pyarrow.csv.read_csv(path, convert_options=types) for path in paths)
    order = [(name, "ascending") for name in ("deployment_id", "pods", "metric", "timestamp")]
    pyarrow.parquet.write_table(
        table.drop_null().sort_by(order),
        out / "pods/pods.parquet",
        compression="zstd",
        compression_level=19,
    )
    for path in paths:
        path.unlink()


def export(raw: Path, out: Path) -> None:
    about, rows = json.loads((raw / "recording.json").read_text()), cases(raw)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with served(raw, folder) as (prometheus, loki):
            step = {"ROLLWATCH_PROMETHEUS__STEP_SECONDS": str(STEP_SECONDS)}
            sources = ("--prometheus", prometheus, "--loki", loki)
            _rollwatch(folder, about["end"], "init", *sources, **step)
            span = ("--from", iso(about["start"]), "--to", iso(about["end"]))
            _rollwatch(folder, time.time(), "backfill", *span, "--out", "found")
        dataset = read_dataset(folder / "found", Settings())
        deployments, ids = as_recorded(dataset.deployments, rows, about["seed"])
        # The reader drew splits, which would be fixed by writing them.
        unsplit = tuple(replace(one, split="train") for one in deployments)
        write_small(replace(dataset, deployments=unsplit), out)
        shutil.copy(folder / SETTINGS, out)
    lines = [(id, *case.values()) for id, case in zip(ids, rows, strict=True)]
    write_csv(out / "cases.csv", ("deployment_id", *rows[0]), lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("raw", type=Path, help="what `record` wrote")
    parser.add_argument("out", type=Path, help="a new folder")
    args = parser.parse_args()
    if not (args.raw / "recording.json").exists():
        parser.error(f"{args.raw} is not a finished recording")
    if args.out.exists():
        parser.error(f"{args.out} exists; name a new folder")
    export(args.raw, args.out)
