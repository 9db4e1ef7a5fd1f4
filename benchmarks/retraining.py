"""The featurize step after 5 % more deployments have arrived with their metric rows."""

import argparse
import json
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from benchmarks.data import default_data
from rollwatch.lake import revisions, snapshots, splits
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset
from rollwatch.steps.context import RunOptions
from rollwatch.steps.execute import run_step

GROWTH = 1.05
WARM_UP_DEPLOYMENTS = 5


def _featurized(dataset, settings: Settings) -> dict:
    revisions.ingest(dataset, settings, source="benchmark")
    options = RunOptions(
        "benchmark", data_version=snapshots.take(revisions.open_lake(settings), settings)
    )
    started = time.process_time()
    result = run_step("featurize", {}, settings.home / "featurize", settings, options)
    cost = {"seconds": result.seconds, "cpu_seconds": round(time.process_time() - started, 3)}
    return {"deployments": len(dataset.deployments), **result.metrics, **cost}


def measure(data: Path | None = None) -> dict:
    """Splits follow time, as they do for a team whose data grows. Kernels are loaded beforehand."""
    whole = read_dataset(data or default_data(), Settings())
    free = tuple(replace(one, fixed_split=False) for one in whole.deployments)
    whole = replace(whole, deployments=free)
    ends = sorted(one.end for one in free)
    with tempfile.TemporaryDirectory() as scratch:
        _featurized(
            splits.before(whole, ends[WARM_UP_DEPLOYMENTS]), Settings(home=Path(scratch, "a"))
        )
        settings = Settings(home=Path(scratch, "b"))
        first = _featurized(splits.before(whole, ends[int(len(ends) / GROWTH)]), settings)
        second = _featurized(whole, settings)
    return {
        "first": first,
        "after_more": second,
        "share_of_first": round(second["seconds"] / first["seconds"], 3),
        "share_of_first_cpu": round(second["cpu_seconds"] / first["cpu_seconds"], 3),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    print(json.dumps(measure(parser.parse_args().data), indent=2))
