"""Joins two recordings of one fleet into a dataset: the first to learn from, the second to test."""

import argparse
from dataclasses import replace
from pathlib import Path

from benchmarks.releases.changes import CHANGES
from benchmarks.releases.report import RECORDINGS, cases
from rollwatch.core.dataset import Dataset
from rollwatch.core.grid import overlaid
from rollwatch.core.records import Split
from rollwatch.errors import InputError
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset
from rollwatch.sources.files.writer import write_dataset

DESIGN, HELD_OUT = RECORDINGS / "habits-design", RECORDINGS / "habits-held-out"
# As a dataset's own 60 % and 20 % are to each other.
TRAIN_SHARE = 0.75


def _id(folder: Path, deployment_id: str) -> str:
    """Each recording numbers its releases from 0."""
    return f"{folder.name}-{deployment_id}"


def truth(first: Path = DESIGN, second: Path = HELD_OUT) -> dict[str, bool]:
    """Whether each release of `joined` was harmful, whatever its outcome and labels say."""
    return {
        _id(folder, case["deployment_id"]): CHANGES[case["change"]].harmful
        for folder in (first, second)
        for case in cases(folder)
    }


def joined(first: Path = DESIGN, second: Path = HELD_OUT) -> Dataset:
    earlier, later = (read_dataset(folder, Settings()) for folder in (first, second))
    if (earlier.services, earlier.step_seconds) != (later.services, later.step_seconds):
        raise InputError(f"{first} and {second} differ in their services or their step")
    if any(earlier.frame(one).end_slot > later.frame(one).first_slot for one in later.services):
        raise InputError(f"{second} must be recorded after {first} has ended")
    if first.name == second.name:
        raise InputError(f"{first} and {second} need different names, since ids begin with them")
    starts = sorted(one.start for one in earlier.deployments)
    cut = starts[int(TRAIN_SHARE * len(starts))]
    deployments, labels, own = [], [], {}
    for folder, dataset in ((first, earlier), (second, later)):
        for one in dataset.deployments:
            name = _id(folder, one.id)
            split: Split = "test" if dataset is later else ("train", "validation")[one.start >= cut]
            deployments.append(replace(one, id=name, split=split, fixed_split=True))
            own[name] = dataset.own_series(one)
        labels += [
            replace(one, deployment_id=_id(folder, one.deployment_id)) for one in dataset.labels
        ]
    frames = (overlaid(earlier.frame(one), later.frame(one)) for one in later.services)
    tables = {"deployments": deployments, "labels": labels, "definitions": later.definitions}
    return replace(Dataset.of(frames, own=own, **tables), dependencies=later.dependencies)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a new folder, for `rollwatch run --data`")
    parser.add_argument("--first", type=Path, default=DESIGN)
    parser.add_argument("--second", type=Path, default=HELD_OUT)
    args = parser.parse_args()
    try:
        write_dataset(joined(args.first, args.second), args.out, metrics_format="parquet")
    except InputError as error:
        parser.error(str(error))
