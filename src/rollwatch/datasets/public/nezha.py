"""Nezha's faults in Online Boutique. Each becomes a window on every service of its day."""

import json
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from rollwatch.core.dataset import Dataset
from rollwatch.core.dates import parse_time
from rollwatch.core.grid import frame_of, overlaid
from rollwatch.core.records import FAULTY, Deployment, Label, ServiceFrame
from rollwatch.datasets.public.arrays import read_cells
from rollwatch.datasets.public.windows import LABELER
from rollwatch.errors import InputError

# The nodes' metrics are left out, and so is the success rate, which is always 0.
METRICS = {
    "CpuUsageRate(%)": "cpu_pct",
    "MemoryUsageRate(%)": "memory_pct",
    "PodServerLatencyP90(s)": "latency_p90_s",
    "PodServerLatencyP99(s)": "latency_p99_s",
    "PodClientLatencyP90(s)": "outgoing_latency_p90_s",
    "PodWorkload(Ops)": "requests_per_second",
}
STEP, LENGTH, LEAST_HISTORY = 60, 5 * 60, 30 * 60


class Fault(NamedTuple):
    time: int
    service: str


def _service(pod: str) -> str:
    return pod.rsplit("-", 2)[0]


def _time(text: str, place: str) -> int:
    """From the written time, since the authors' numeric ones are wrong in places."""
    return parse_time(text[:19], place=place)


def _faults(path: Path) -> list[Fault]:
    try:
        hours = json.loads(path.read_text(encoding="utf-8")).values()
        return sorted(
            Fault(_time(one["inject_time"], str(path)), _service(one["inject_pod"]))
            for hour in hours
            for one in hour
        )
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: this is not a list of faults") from error


def _frame(path: Path, service: str) -> ServiceFrame:
    header, *rows = read_cells(path) or [[]]
    if missing := {"Time", *METRICS}.difference(header):
        raise InputError(f"{path}, line 1: there is no column {min(missing)}")
    times = []
    values: dict[str, list[float]] = {metric: [] for metric in METRICS.values()}
    for line, row in enumerate(rows, start=2):
        try:
            cells = dict(zip(header, row, strict=True))
            for column, metric in METRICS.items():
                values[metric].append(float(cells[column] or "nan"))
        except ValueError as error:
            raise InputError(f"{path}, line {line}: this is not a row of numbers") from error
        times.append(_time(cells["Time"], f"{path}, line {line}"))
    return frame_of(service, {metric: (times, own) for metric, own in values.items()}, STEP)


def nezha(source: Path) -> Dataset:
    """Only the days of Online Boutique are read, which are those with a call graph."""
    lists = sorted(source.rglob("*-fault_list.json"))
    days = [path for path in lists if (path.parent / "metric/dependency.csv").is_file()]
    if not days:
        example = "2022-08-22/2022-08-22-fault_list.json"
        raise InputError(f"{source}: found no file such as {example} under it")
    frames: dict[str, list[ServiceFrame]] = defaultdict(list)
    deployments, labels = [], []
    for day in days:
        pods = sorted(day.parent.glob("metric/*_metric.csv"))
        recorded = [_frame(path, _service(path.stem)) for path in pods]
        for frame in recorded:
            frames[frame.service].append(frame)
        for time, culprit in _faults(day):
            if culprit not in {frame.service for frame in recorded}:
                raise InputError(f"{day}: it names {culprit}, which has no file under metric/")
            start = time - time % STEP
            for frame in recorded:
                if start - frame.first_slot * STEP >= LEAST_HISTORY:
                    name = f"nezha-{start}-{frame.service}"
                    place = (frame.service,), start, start + LENGTH
                    deployments.append(Deployment(name, *place, split="test", fixed_split=True))
                    labels.append(Label(name, LABELER, FAULTY * (frame.service == culprit)))
    whole = [overlaid(*own) for own in frames.values()]
    return Dataset.of(whole, deployments=deployments, labels=labels)
