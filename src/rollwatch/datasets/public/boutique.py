"""ChangeRCA's staged rollouts of Online Boutique, each experiment with one faulty release."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from rollwatch.core.dataset import Dataset
from rollwatch.core.dates import parse_time
from rollwatch.core.grid import frame_of
from rollwatch.core.progress import track
from rollwatch.core.records import FAULTY, SPLITS, Dependency, Deployment, Label
from rollwatch.datasets.public.arrays import read_cells
from rollwatch.datasets.public.windows import LABELER
from rollwatch.errors import InputError

POD_FILE = re.compile(r"([a-z]+)-(v[12])-.+_([a-z]+)_([a-z]+)\.csv")
# The authors' headers do not fit their values, so these are told by position.
INCOMING = {"success_pct": 2, "cpu_pct": 3, "memory_pct": 4, "latency_s": 7}
OUTGOING = {"outgoing_success_pct": 2}
# Spelled as the authors do.
SPAN = ("experiment_time", "experiemnt_end_time")
SHARES_BEFORE_CUTS = (0.5, 0.69)
Sample = tuple[str, str, int, float]
"""A service, a metric, a time and a value."""


def _samples(path: Path, service: str, columns: dict[str, int]) -> Iterator[Sample]:
    for line, row in enumerate(read_cells(path)[1:], start=2):
        try:
            cells = [(metric, float(row[at] or "nan")) for metric, at in columns.items()]
            yield from ((service, metric, int(row[1]), value) for metric, value in cells)
        except (ValueError, IndexError) as error:
            raise InputError(f"{path}, line {line}: this is not a row of numbers") from error


def _experiment(folder: Path, plan: dict[str, Any]) -> Iterator[Sample]:
    """A released service is its old pods until the release, and its new pods from then on."""
    for path in sorted(folder.glob("*.csv")):
        if not (named := POD_FILE.fullmatch(path.name)):
            continue
        service, version, _, callee = named.groups()
        released = plan.get(service, {}).get("release_time", math.inf)
        found = _samples(path, service, INCOMING if callee == service else OUTGOING)
        yield from (one for one in found if (one[2] >= released) == (version == "v2"))
    calls = folder / "source_success.csv"
    for at, name in list(enumerate(read_cells(calls)[0]))[2:]:
        yield from _samples(calls, name.rpartition("_")[2], {"callers_success_pct": at})


def _releases(name: str, record: dict[str, Any], end: int) -> Iterator[tuple[Deployment, bool]]:
    for service, plan in record["plan"].items():
        start, replicas = int(plan["release_time"]), {"replicas": float(plan["target_replica"])}
        one = Deployment(f"{name}/{service}", (service,), start, end, metadata=replicas)
        yield one, service == record["fault_release_service"]


def boutique(source: Path) -> Dataset:
    """Whole experiments go to one split, in order of time."""
    paths = [path for path in sorted(source.rglob("*_*.json")) if path.stem == path.parent.name]
    if not paths:
        raise InputError(f"{source}: found no file such as 2023-09-22_1/2023-09-22_1.json under it")
    series: dict[str, Any] = defaultdict(lambda: defaultdict(lambda: ([], [])))
    experiments, calls = [], set[Dependency]()
    for path in track(paths, "experiments read", len(paths)):
        try:
            record = json.loads(path.read_text(encoding="utf-8"))
            began, end = (parse_time(record[key], place=str(path)) for key in SPAN)
            experiments.append(list(_releases(path.stem, record, end)))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path}: this is not the record of an experiment") from error
        for service, metric, time, value in _experiment(path.parent, record["plan"]):
            # Some files go on into the next experiment.
            if began <= time <= end:
                times, values = series[service][metric]
                times.append(time)
                values.append(value)
        calls |= {Dependency(*row[:2]) for row in read_cells(path.with_name("dependency.csv"))[1:]}
    experiments.sort(key=lambda releases: releases[0][0].end)
    deployments, labels = [], []
    for place, releases in enumerate(experiments):
        split = SPLITS[sum(place >= share * len(experiments) for share in SHARES_BEFORE_CUTS)]
        deployments += [replace(one, split=split, fixed_split=True) for one, _ in releases]
        labels += [Label(one.id, LABELER, FAULTY * bad) for one, bad in releases]
    frames = [frame_of(service, own, 60) for service, own in series.items()]
    dataset = Dataset.of(
        frames, deployments=sorted(deployments, key=lambda one: one.start), labels=labels
    )
    # The authors list the node that a service ran on as its dependency too.
    return replace(
        dataset, dependencies=tuple(sorted(one for one in calls if one.callee in series))
    )
