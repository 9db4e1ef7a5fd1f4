"""The stored form of a dataset, which the lake and its snapshots share.

A manifest names Parquet objects, and an object's name ends with the SHA-256 of its bytes. Each
service has one object per week, and for its newest week some small ones that are laid over that.
Each table has one, and so has each deployment with series of its own.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rollwatch.core.dataset import Dataset, FrameCache, OwnSeries
from rollwatch.core.grid import clipped, overlaid, resampled, times_of, trimmed
from rollwatch.core.records import (
    CONSOLE,
    Dependency,
    Deployment,
    FalseAlarm,
    Incident,
    Label,
    ServiceFrame,
)
from rollwatch.core.time import WEEK
from rollwatch.errors import FormatError
from rollwatch.lake.manifest import Manifest, canonical, checksum_in, checksum_of

TEXT, WHOLE = pa.string(), pa.int64()
COLUMNS: dict[type, dict[str, pa.DataType]] = {
    Deployment: {
        "id": TEXT,
        "services": pa.list_(TEXT),
        "start": WHOLE,
        "end": WHOLE,
        "split": TEXT,
        "metadata": TEXT,
        "outcome": TEXT,
        "fixed_split": pa.bool_(),
    },
    Label: {"deployment_id": TEXT, "labeler": TEXT, "score": WHOLE, "at": pa.float64()},
    Incident: {
        "service": TEXT,
        "start": WHOLE,
        "end": WHOLE,
        "type": TEXT,
        "metrics": pa.list_(TEXT),
    },
    FalseAlarm: {"service": TEXT, "start": WHOLE, "end": WHOLE},
    Dependency: {"caller": TEXT, "callee": TEXT},
}
Record = TypeVar("Record", Deployment, Label, Incident, FalseAlarm, Dependency)


def _parquet(table: pa.Table, **options: Any) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="zstd", write_statistics=False, **options)
    return bytes(sink.getvalue())


def _table(content: bytes) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)


def _compact(values: np.ndarray) -> np.ndarray:
    """Single precision where that loses nothing, and one bit pattern for all that is missing."""
    values = np.where(np.isfinite(values), values, np.nan)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return single if np.array_equal(single, values, equal_nan=True) else values


def _facts(frame: ServiceFrame) -> dict[str, Any]:
    return {
        "service": frame.service,
        "metrics": frame.metrics,
        "first_slot": int(frame.first_slot),
        "step_seconds": int(frame.step_seconds),
        "phase_seconds": int(frame.phase_seconds),
    }


def _frame(facts: Mapping[str, Any], values: np.ndarray) -> ServiceFrame:
    return ServiceFrame(**{**facts, "metrics": tuple(facts["metrics"])}, values=values)


def weeks_of(frame: ServiceFrame) -> Iterator[tuple[int, ServiceFrame]]:
    """The parts of a frame that have values, by week."""
    slots = WEEK // frame.step_seconds
    for week in range(frame.first_slot // slots, -(-frame.end_slot // slots)):
        if part := trimmed(clipped(frame, week * slots, (week + 1) * slots)):
            yield week, part


def encode_frame(frame: ServiceFrame) -> bytes:
    """A wide table that any Parquet reader can use."""
    times = pa.array(times_of(frame), pa.timestamp("s", "UTC"))
    names = [f"_{name}" if name.lstrip("_") == "timestamp" else name for name in frame.metrics]
    table = pa.table(
        [times, *map(_compact, frame.values)],
        names=["timestamp", *names],
        metadata={"frame": canonical(_facts(frame))},
    )
    return _parquet(
        table, use_dictionary=names, column_encoding={"timestamp": "DELTA_BINARY_PACKED"}
    )


def decode_frame(content: bytes) -> ServiceFrame:
    table = _table(content)
    values = np.array([column.to_numpy() for column in table.columns[1:]], dtype=np.float64)
    return _frame(json.loads(table.schema.metadata[b"frame"]), values)


def encode_own(own: OwnSeries) -> bytes:
    """One row per frame, kept exactly: an empty frame says that the pods never reported."""
    frames = [
        (pods, found[service])
        for pods, found in (("new", own.live), ("stable", own.control))
        for service in sorted(found)
    ]
    columns = {
        "pods": [pods for pods, _ in frames],
        "frame": [canonical(_facts(frame)).decode() for _, frame in frames],
        "steps": [frame.values.shape[1] for _, frame in frames],
        "values": pa.array([frame.values.ravel() for _, frame in frames], pa.list_(pa.float64())),
    }
    return _parquet(pa.table(columns))


def decode_own(content: bytes) -> OwnSeries:
    table = _table(content)
    frames: dict[str, dict[str, ServiceFrame]] = {"new": {}, "stable": {}}
    for pods, text, steps, cells in zip(*table.columns, strict=True):
        facts = json.loads(text.as_py())
        values = np.array(cells.values, dtype=np.float64)
        frame = _frame(facts, values.reshape(len(facts["metrics"]), steps.as_py()))
        frames[pods.as_py()][frame.service] = frame
    return OwnSeries(live=frames["new"], control=frames["stable"])


def own_on_step(own: OwnSeries, step_seconds: int) -> OwnSeries:
    live, control = (
        {service: resampled(frame, step_seconds) for service, frame in frames.items()}
        for frames in (own.live, own.control)
    )
    return OwnSeries(live, control)


def encode_records(kind: type[Record], records: Iterable[tuple[Record, str]]) -> bytes:
    """Each record comes with the name of its source."""
    rows: list[dict[str, Any]] = [vars(record) | {"source": source} for record, source in records]
    if kind is Deployment:
        for row in rows:
            row["metadata"] = canonical(dict(row["metadata"])).decode()
    columns = COLUMNS[kind] | {"source": TEXT}
    # A column of nothing would give the same labels another data version.
    if kind is Label and all(row["at"] is None for row in rows):
        del columns["at"]
    return _parquet(pa.Table.from_pylist(rows, pa.schema(columns)))


# One step of a run asks for the same tables many times.
@lru_cache(2 * len(COLUMNS))
def _decode_records(kind: type, content: bytes) -> tuple[tuple[Any, str], ...]:
    found = []
    for row in _table(content).to_pylist():
        source = row.pop("source")
        row = {key: tuple(cell) if isinstance(cell, list) else cell for key, cell in row.items()}
        if kind is Deployment:
            row["metadata"] = json.loads(row["metadata"])
        found.append((kind(**row), source))
    return tuple(found)


@dataclass(frozen=True)
class Stored:
    """A manifest, and a way to fetch its objects by name."""

    manifest: Manifest
    fetch: Callable[[str], bytes]
    address: str
    locate: Callable[[str], Path | None] | None = None
    """Gives an object's file, if it has one on this machine."""

    def read(self, name: str) -> bytes:
        try:
            content = self.fetch(name)
        except FileNotFoundError as error:
            raise FormatError(
                f"{self.address}: the object {name} is missing. Restore it from a backup"
            ) from error
        if checksum_of(content) != checksum_in(name):
            raise FormatError(
                f"{self.address}: the object {name} has a wrong checksum. Restore it from a backup"
            )
        return content

    def frame(self, service: str) -> ServiceFrame:
        weeks = self.manifest.weeks(service).values()
        return self.joined(name for week in weeks for name in week.values())

    def layer(self, names: Iterable[str], step_seconds: int) -> ServiceFrame:
        """Objects of one service and step, each laid over those before it."""
        return overlaid(*(resampled(decode_frame(self.read(one)), step_seconds) for one in names))

    def joined(self, names: Iterable[str]) -> ServiceFrame:
        """Objects of one service at the manifest's step. Where steps differ, the finest counts."""
        layers = self.manifest.layers({name: name for name in names}).items()
        frames = [resampled(self.layer(one, at), self.manifest.step_seconds) for at, one in layers]
        return frames[0] if len(frames) == 1 else overlaid(*frames)

    def own_series(self, deployment: Deployment) -> OwnSeries:
        if (name := self.manifest.own.get(deployment.id)) is None:
            return OwnSeries()
        return own_on_step(decode_own(self.read(name)), self.manifest.step_seconds)

    def records(self, kind: type[Record]) -> list[tuple[Record, str]]:
        """A table's records, each with the name of its source."""
        name = self.manifest.tables.get(kind.__name__.lower())
        return list(_decode_records(cast(type, kind), self.read(name))) if name else []

    def incidents(self) -> tuple[Incident, ...]:
        """A person's mark on the very same range stands in for an incident from elsewhere."""
        rows = self.records(Incident)
        marks = [one for one, source in rows if source == CONSOLE]
        marked = {(one.service, one.start, one.end) for one in marks}
        marked |= {(one.service, one.start, one.end) for one, _ in self.records(FalseAlarm)}
        return tuple(
            one
            for one, source in rows
            if source == CONSOLE or (one.service, one.start, one.end) not in marked
        )

    def on_step(self, step_seconds: int) -> Dataset:
        return replace(self, manifest=self.manifest.on_step(step_seconds)).dataset("")

    def dataset(self, version: str) -> Dataset:
        manifest, deployments = self.manifest, tuple(one for one, _ in self.records(Deployment))
        steps = {one.id: manifest.deployment_step(one) for one in deployments if manifest.steps}
        return Dataset(
            step_seconds=manifest.step_seconds,
            other_steps={id: at for id, at in steps.items() if at and at != manifest.step_seconds},
            on_step=self.on_step,
            services=tuple(sorted(self.manifest.series)),
            frame=StoredFrames(self),
            deployments=deployments,
            labels=tuple(record for record, _ in self.records(Label)),
            incidents=self.incidents(),
            false_alarms=tuple(record for record, _ in self.records(FalseAlarm)),
            dependencies=tuple(sorted({record for record, _ in self.records(Dependency)})),
            own_series=self.own_series,
            definitions=self.manifest.definitions,
            version=version,
        )


class StoredFrames(FrameCache):
    def __init__(self, stored: Stored) -> None:
        super().__init__(stored.frame)
        self.stored = stored


def stored_of(dataset: Dataset) -> Stored | None:
    """Where a dataset's series are, if they are still those of a manifest."""
    frames = dataset.frame
    if isinstance(frames, StoredFrames) and dataset.own_series == frames.stored.own_series:
        return (
            frames.stored if set(dataset.services) == set(frames.stored.manifest.series) else None
        )
    return None


def backed_by(dataset: Dataset, stored: Stored) -> Dataset:
    """The same tables, with other series."""
    services, frames = tuple(sorted(stored.manifest.series)), StoredFrames(stored)
    return replace(dataset, services=services, frame=frames, own_series=stored.own_series)
