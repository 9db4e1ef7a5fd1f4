"""Series as they were sent, and their lossless form in the database: one blob per write."""

import json
import struct
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.expected import old_name
from rollwatch.core.memory import Trace, TracedMetric
from rollwatch.core.records import Floats, ServiceFrame
from rollwatch.errors import FormatError
from rollwatch.store.database import as_json

FORMAT = 1
_PREFIX = struct.Struct("<III")  # format, checksum of the rest, length of the JSON header
_POINT = np.dtype([("row", "<i4"), ("control", "?"), ("time", "<i8"), ("value", "<f8")])
Rows = Sequence[Sequence[float | None]]


class Strip(NamedTuple):
    """Values of one series, a step apart from `start` on."""

    service: str
    metric: str
    start: int
    values: Floats


def strips_of(frame: ServiceFrame) -> list[Strip]:
    start = frame.first_slot * frame.step_seconds
    rows = zip(frame.metrics, frame.values, strict=True)
    return [Strip(frame.service, metric, start, values) for metric, values in rows]


@dataclass(frozen=True, eq=False)
class Points:
    """Loose points. Each names its service and metric by a place in `series`."""

    series: Sequence[tuple[str, str]]
    table: NDArray[np.void]

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def span(self) -> tuple[int, int]:
        """The first time and the last, of points that are not empty."""
        times = self.table["time"]
        return int(times[times.argmin()]), int(times[times.argmax()])

    @classmethod
    def of(
        cls,
        live: Iterable[tuple[str, str, int, float | None]],
        control: Iterable[tuple[str, str, int, float | None]] = (),
    ) -> Self:
        """From (service, metric, time, value), where None or NaN is a gap."""
        rows: dict[tuple[str, str], int] = {}
        table = [
            (rows.setdefault((service, metric), len(rows)), is_control, time, value)
            for is_control, points in enumerate((live, control))
            for service, metric, time, value in points
        ]
        return cls(list(rows), np.array(table, _POINT))

    @classmethod
    def of_frames(cls, live: Sequence[ServiceFrame], control: Sequence[ServiceFrame] = ()) -> Self:
        rows: dict[tuple[str, str], int] = {}
        tables = [np.empty(0, _POINT)]
        for is_control, frames in enumerate((live, control)):
            for frame in frames:
                keys = [(frame.service, metric) for metric in frame.metrics]
                table = np.empty(frame.values.shape, _POINT)
                table["row"] = np.array([rows.setdefault(key, len(rows)) for key in keys])[:, None]
                table["control"] = is_control
                table["time"] = np.arange(frame.first_slot, frame.end_slot) * frame.step_seconds
                table["value"] = frame.values
                tables.append(table.ravel())
        return cls(list(rows), np.concatenate(tables))

    @classmethod
    def of_rows(
        cls, series: Sequence[tuple[str, str]], times: Sequence[int], sides: Sequence[Rows]
    ) -> Self:
        """From the live values and perhaps the control's, each as times by series."""
        table = np.empty((len(sides), len(times), len(series)), _POINT)
        if not table.size:
            return cls.of(())
        table["row"], table["time"] = np.arange(len(series)), np.array(times)[:, None]
        table["control"], table["value"] = np.arange(len(sides))[:, None, None], sides
        return cls(series, table.ravel())

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> Self:
        """All the parts' points, in the order given."""
        rows: dict[tuple[str, str], int] = {}
        tables = [np.empty(0, _POINT)]
        for part in parts:
            places = np.array([rows.setdefault(key, len(rows)) for key in part.series], np.int32)
            tables.append(part.table.copy())
            tables[-1]["row"] = places[part.table["row"]]
        return cls(list(rows), np.concatenate(tables))

    def where(self, chosen: NDArray[Any]) -> "Points":
        return Points(self.series, self.table[chosen])

    def of_series(self, kept: Sequence[bool]) -> "Points":
        """`kept` has an entry for each series."""
        flags = np.array(kept, bool)
        table = self.table[flags[self.table["row"]]]
        table["row"] = (np.cumsum(flags) - 1)[table["row"]]
        return Points([key for key, keep in zip(self.series, kept, strict=True) if keep], table)

    def renamed(self, names: Mapping[str, str]) -> "Points":
        if not names:
            return self
        return Points([(owner, old_name(name, names)) for owner, name in self.series], self.table)

    @property
    def live_values(self) -> int:
        """How many of the points are neither gaps nor of the control."""
        return int(np.count_nonzero(~(np.isnan(self.table["value"]) | self.table["control"])))


def _pack(header: Any, arrays: Sequence[NDArray[Any]]) -> bytes:
    return _sealed(json.dumps(header, separators=(",", ":")).encode(), arrays)


def _sealed(text: bytes, arrays: Sequence[NDArray[Any]]) -> bytes:
    parts, checksum = [np.ascontiguousarray(array).data for array in arrays], zlib.crc32(text)
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([_PREFIX.pack(FORMAT, checksum, len(text)), text, *parts])


def _unpack(blob: bytes, owner: str) -> tuple[Any, memoryview]:
    version, checksum, length = _PREFIX.unpack_from(blob.ljust(_PREFIX.size, b"\0"))
    content = memoryview(blob)[_PREFIX.size :]
    if version > FORMAT:
        raise FormatError(f"the stored points of {owner!r} have the newer format {version}")
    if not length or zlib.crc32(content) != checksum:
        raise FormatError(f"the stored points of {owner!r} are damaged: wrong checksum")
    return json.loads(bytes(content[:length])), content[length:]


def pack_strips(strips: Sequence[Strip]) -> bytes:
    header = [(strip.service, strip.metric, strip.start, len(strip.values)) for strip in strips]
    return _pack(header, [strip.values.astype("<f8", copy=False) for strip in strips])


def unpack_strips(blob: bytes, owner: str) -> list[Strip]:
    header, content = _unpack(blob, owner)
    rest, strips = np.frombuffer(content, "<f8"), []
    for service, metric, start, count in header:
        strips.append(Strip(service, metric, start, rest[:count]))
        rest = rest[count:]
    return strips


def pack_points(points: Points) -> bytes:
    return _sealed(
        as_json(points.series).encode(), [np.ascontiguousarray(points.table).view(np.uint8)]
    )


def unpack_points(blob: bytes, owner: str) -> Points:
    header, content = _unpack(blob, owner)
    return Points([(service, metric) for service, metric in header], np.frombuffer(content, _POINT))


def pack_trace(trace: Trace) -> bytes:
    """Without its standing, which changes."""
    header = (trace.deployment_id, *trace.span, trace.step_seconds, trace.metrics)
    return _pack(header, [trace.excess.astype("<f2", copy=False)])


def unpack_trace(blob: bytes, owner: str) -> Trace:
    (id, service, start, end, step_seconds, metrics), content = _unpack(blob, owner)
    excess = np.frombuffer(content, "<f2").reshape(-1, len(metrics)).copy()
    traced = tuple(map(TracedMetric._make, metrics))
    return Trace(id, service, start, end, step_seconds, traced, excess)


def pack_frame(frame: ServiceFrame) -> bytes:
    header = (frame.metrics, frame.first_slot, frame.step_seconds, frame.values.shape)
    return _pack(header, [frame.values.astype("<f8", copy=False)])


def unpack_frame(blob: bytes, service: str) -> ServiceFrame:
    (metrics, first, step_seconds, shape), content = _unpack(blob, service)
    values = np.frombuffer(content, "<f8").reshape(shape).copy()
    return ServiceFrame(service, tuple(metrics), first, step_seconds, values)
