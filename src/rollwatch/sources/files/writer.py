"""Writes a dataset as a folder that `read_dataset` reads back the same."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rollwatch.core.dataset import Dataset
from rollwatch.core.files import atomic_folder, write_csv
from rollwatch.core.grid import times_of
from rollwatch.core.records import ServiceFrame
from rollwatch.core.slices import spaced_list
from rollwatch.core.time import iso
from rollwatch.errors import InputError
from rollwatch.lake.object_store import UNFINISHED, safe_name
from rollwatch.settings.data import DataSettings
from rollwatch.sources.files.formats.columns import simplified
from rollwatch.sources.files.points import METRICS

LONG_HEADER = ("timestamp", "service", "metric", "value")


class _Number(float):
    """Written with a decimal comma. As text, a negative one would be guarded like a formula."""

    def __str__(self) -> str:
        return repr(float(self)).replace(".", ",")

    __repr__ = __str__


def _cell(value: float, decimal: str) -> float | str:
    if value != value:
        return ""
    if value.is_integer() and abs(value) < 1e15:
        return int(value)
    return value if decimal == "." else _Number(value)


def _long_rows(frame: ServiceFrame, decimal: str) -> Iterator[tuple[object, ...]]:
    for time, column in zip(times_of(frame).tolist(), frame.values.T.tolist(), strict=True):
        stamp = iso(time)
        for metric, value in zip(frame.metrics, column, strict=True):
            yield stamp, frame.service, metric, _cell(value, decimal)


def _fits_wide(frame: ServiceFrame) -> bool:
    """Whether the reader would take every metric's name, as a header, for a metric."""
    header = ["timestamp", "service", *frame.metrics]
    reserved = {"", "timestamp", "service", "metric", "value", "time", "date"}
    roles = METRICS.find(header, DataSettings())
    return len(roles) == 2 and not reserved & set(map(simplified, frame.metrics))


def _write_parquet(frame: ServiceFrame, path: Path) -> None:
    present = np.isfinite(frame.values)
    rows, columns = np.nonzero(present)
    stamps = pa.timestamp("s", "UTC")
    if _fits_wide(frame):
        service = pa.repeat(frame.service, frame.values.shape[1])
        arrays = [pa.array(times_of(frame), stamps), service, *frame.values]
        table = pa.table(arrays, names=["timestamp", "service", *frame.metrics])
    else:
        names = pa.repeat(frame.service, len(rows)), pa.array(frame.metrics).take(rows)
        arrays = [pa.array(times_of(frame)[columns], stamps), *names, frame.values[present]]
        table = pa.table(arrays, names=LONG_HEADER)
    pq.write_table(table, path, compression="zstd")


def _write_text(frame: ServiceFrame, path: Path, decimal: str) -> None:
    if not _fits_wide(frame):
        write_csv(path, LONG_HEADER, _long_rows(frame, decimal))
        return
    present = np.isfinite(frame.values).any(axis=0)
    steps = zip(times_of(frame)[present].tolist(), frame.values.T[present], strict=True)
    rows = (
        (iso(time), frame.service, *(_cell(one, decimal) for one in column.tolist()))
        for time, column in steps
    )
    write_csv(path, ("timestamp", "service", *frame.metrics), rows)


def _write_deployments(dataset: Dataset, path: Path, decimal: str) -> None:
    deployments = dataset.deployments
    chosen = any(each.fixed_split for each in deployments)
    columns: dict[str, list[object]] = {
        "deployment_id": [each.id for each in deployments],
        "services": [" ".join(each.services) for each in deployments],
        "start": [iso(each.start) for each in deployments],
        "end": [iso(each.end) for each in deployments],
    }
    if chosen or any(each.split != "train" for each in deployments):
        columns["split"] = [
            each.split if each.fixed_split or not chosen else "" for each in deployments
        ]
    if any(each.outcome for each in deployments):
        columns["outcome"] = [each.outcome or "" for each in deployments]
    for name in sorted({name for each in deployments for name in each.metadata}):
        values = [each.metadata.get(name, "") for each in deployments]
        cells = [
            value if isinstance(value, str) else _cell(float(value), decimal) for value in values
        ]
        reserved = name in (*columns, "split", "outcome")
        columns[f"metadata_{name}" if reserved else name] = list(cells)
    write_csv(path, list(columns), zip(*columns.values(), strict=True))


def _write_pods(dataset: Dataset, folder: Path, decimal: str) -> None:
    for deployment in dataset.deployments:
        own = dataset.own_series(deployment)
        rows = [
            (*row, deployment.id, pods)
            for pods, frames in (("new", own.live), ("stable", own.control))
            for frame in frames.values()
            for row in _long_rows(frame, decimal)
        ]
        if rows:
            header = (*LONG_HEADER, "deployment_id", "pods")
            write_csv(folder / f"{safe_name(deployment.id)}-pods.csv", header, rows)


@contextmanager
def _filling(folder: Path) -> Iterator[Path]:
    """A folder that exists is kept, since it may be a mounted volume or a shell's own."""
    if not folder.exists():
        with atomic_folder(folder.resolve()) as scratch:
            yield scratch
        return
    if not folder.is_dir() or any(path.suffix != UNFINISHED for path in folder.iterdir()):
        raise InputError(f"{folder}: it is not an empty folder. Choose another, or empty it")
    whole = folder / f".{uuid.uuid4().hex}{UNFINISHED}"
    with atomic_folder(whole) as scratch:
        yield scratch
    # Until it has metrics/, nothing takes the folder for a dataset.
    for path in sorted(whole.iterdir(), key=lambda path: path.name == "metrics"):
        path.rename(folder / path.name)
    whole.rmdir()


def _write_labels(dataset: Dataset, path: Path) -> None:
    header = ["deployment_id", "labeler", "score"]
    header += ["labelled_at"] * any(one.at for one in dataset.labels)
    rows = (
        (one.deployment_id, one.labeler, one.score, iso(int(one.at)) if one.at else None)
        for one in dataset.labels
    )
    write_csv(path, header, (row[: len(header)] for row in rows))


def write_dataset(
    dataset: Dataset,
    folder: Path,
    *,
    metrics_format: Literal["csv", "parquet"] = "csv",
    decimal: str | None = None,
) -> None:
    """Writes all of it or nothing, and never into a folder that holds anything.

    `decimal` is `data.decimal` of the settings that are to read it.
    """
    decimal = decimal or "."
    as_text = partial(_write_text, decimal=decimal)
    write_frame = _write_parquet if metrics_format == "parquet" else as_text
    with _filling(folder) as scratch:
        (scratch / "metrics").mkdir()
        for service in dataset.services:
            path = scratch / "metrics" / f"{safe_name(service)}.{metrics_format}"
            write_frame(dataset.frame(service), path)
        if dataset.deployments:
            _write_deployments(dataset, scratch / "deployments.csv", decimal)
            _write_pods(dataset, scratch / "pods", decimal)
        if dataset.labels:
            _write_labels(dataset, scratch / "labels.csv")
        if dataset.incidents:
            incidents = (
                (each.service, iso(each.start), iso(each.end), each.type, spaced_list(each.metrics))
                for each in dataset.incidents
            )
            header = ("service", "start", "end", "type", "metrics")
            write_csv(scratch / "incidents.csv", header, incidents)
        if dataset.definitions:
            definitions = sorted(dataset.definitions.items())
            write_csv(scratch / "definitions.csv", ("metric", "definition"), definitions)
        if dataset.dependencies:
            calls = ((each.caller, each.callee) for each in dataset.dependencies)
            write_csv(scratch / "dependencies.csv", ("caller", "callee"), calls)
