"""`rollwatch run` on a dataset, and on ten times its services and deployments."""

import argparse
import json
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.data import default_data
from benchmarks.pipeline_run import whole_run
from rollwatch.core.dataset import Dataset
from rollwatch.core.records import ServiceFrame
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset
from rollwatch.sources.files.writer import write_dataset


def multiplied(dataset: Dataset, times: int) -> Dataset:
    """Copies of every service, each scaled a little, so that no store can share their bytes."""
    copies = range(times)
    origins = {f"{name}-{copy}": (name, copy) for name in dataset.services for copy in copies}

    def frame(service: str) -> ServiceFrame:
        name, copy = origins[service]
        original = dataset.frame(name)
        return replace(original, service=service, values=original.values * (1 + copy / 64))

    return Dataset(
        dataset.step_seconds,
        tuple(origins),
        frame,
        deployments=tuple(
            replace(one, id=f"{one.id}-{copy}", services=tuple(f"{s}-{copy}" for s in one.services))
            for one in dataset.deployments
            for copy in copies
        ),
        labels=tuple(
            replace(one, deployment_id=f"{one.deployment_id}-{copy}")
            for one in dataset.labels
            for copy in copies
        ),
        incidents=tuple(
            replace(one, service=f"{one.service}-{copy}")
            for one in dataset.incidents
            for copy in copies
        ),
    )


def measure(data: Path | None = None, times: int = 10) -> dict:
    data, runs = data or default_data(), {}
    for name, size in (("once", 1), ("multiplied", times)):
        with tempfile.TemporaryDirectory() as scratch:
            dataset = multiplied(read_dataset(data, Settings()), size)
            write_dataset(dataset, Path(scratch, "data"), metrics_format="parquet")
            sizes = {"services": len(dataset.services), "deployments": len(dataset.deployments)}
            del dataset
            runs[name] = {**sizes, **whole_run(Path(scratch, "data"))}
    ratio = runs["multiplied"]["seconds"] / runs["once"]["seconds"]
    return {"times": times, "time_ratio": round(ratio, 2), **runs}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--times", type=int, default=10)
    print(json.dumps(measure(**vars(parser.parse_args())), indent=2))
