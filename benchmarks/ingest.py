"""Ingest, validation, labelling and a snapshot, at one size and at ten times that.

The data is synthetic. At size 1 it has the shape of the Server Machine Dataset: 14 services of
38 metrics, 47,000 steps and 9,100 deployments. Each case runs in a process of its own.
"""

import json
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, ServiceFrame
from rollwatch.labels import truth
from rollwatch.lake import revisions, snapshots
from rollwatch.lake.validation import validate
from rollwatch.settings.root import Settings
from rollwatch.sources.files.ingest import ingest_folder
from rollwatch.sources.files.writer import write_dataset

SERVICES, STEPS, DEPLOYMENTS_EACH, FIRST_SLOT = 14, 47_000, 650, 28_400_000
METRICS = tuple(f"m{number:02}" for number in range(38))


def _frame(service: str) -> ServiceFrame:
    values = np.random.default_rng(int(service[1:])).integers(0, 4096, (len(METRICS), STEPS)) / 64
    return ServiceFrame(service, METRICS, FIRST_SLOT, 60, values)


def _write_long_csv(services: tuple[str, ...], path: Path) -> None:
    """One file in order of time, so that every block of it holds every service."""
    rng, steps, series = np.random.default_rng(0), 200, len(services) * len(METRICS)
    names = {
        "service": pa.array(np.tile(np.repeat(services, len(METRICS)), steps)),
        "metric": pa.array(np.tile(METRICS, len(services) * steps)),
    }
    with path.open("wb") as file:
        for first in range(FIRST_SLOT, FIRST_SLOT + STEPS, steps):
            times = np.repeat(np.arange(first, first + steps) * 60, series)
            table = pa.table(
                {"timestamp": times, **names, "value": rng.integers(0, 4096, len(times)) / 64}
            )
            csv.write_csv(
                table,
                file,
                csv.WriteOptions(include_header=first == FIRST_SLOT, quoting_style="none"),
            )


def _write(folder: Path, size: int, long_csv: bool) -> None:
    services = tuple(f"s{number:03}" for number in range(SERVICES * size))
    starts = np.linspace(FIRST_SLOT + 2880, FIRST_SLOT + STEPS - 20, DEPLOYMENTS_EACH).astype(int)
    deployments = tuple(
        Deployment(f"{service}-{start}", (service,), start * 60, (start + 16) * 60)
        for service in services
        for start in starts.tolist()
    )
    dataset = Dataset(60, () if long_csv else services, _frame, deployments)
    write_dataset(dataset, folder, metrics_format="parquet")
    if long_csv:
        _write_long_csv(services, folder / "metrics" / "all.csv")


def _run(folder: Path, home: Path) -> dict:
    import dvc.repo  # noqa: F401  (imports take the same time at any size)
    import great_expectations  # noqa: F401

    settings, began = Settings(home=home), time.process_time()
    points = ingest_folder(folder, settings).points_added
    dataset = revisions.open_lake(settings)
    validate(dataset, settings, home / "docs")
    truth.assign(dataset, settings)
    snapshots.take(dataset, settings)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return {"points": points, "cpu_seconds": time.process_time() - began, "peak_gib": peak}


def _case(size: int, long_csv: bool = False) -> dict:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(1, context) as pool:
        _write(Path(scratch, "data"), size, long_csv)
        return pool.submit(_run, Path(scratch, "data"), Path(scratch, "home")).result()


def measure(times: int = 10) -> dict:
    small, large = _case(1), _case(times)
    return {
        "parquet": small,
        f"parquet_times_{times}": large,
        "time_ratio": large["cpu_seconds"] / small["cpu_seconds"],
        "one_long_csv": _case(1, long_csv=True),
    }


if __name__ == "__main__":
    print(json.dumps(measure(*map(int, sys.argv[1:])), indent=2))
