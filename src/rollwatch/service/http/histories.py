"""Bodies that carry a history, whose numbers are nearly all of their size."""

from collections.abc import Mapping, Sized
from typing import Annotated, Any, NotRequired, TypeVar

import msgpack
import numpy as np
from pydantic import Field, with_config
from typing_extensions import TypedDict

from rollwatch.core.dates import parse_time
from rollwatch.core.records import Floats
from rollwatch.errors import InputError
from rollwatch.service.http.schemas import STRICT, Body, Labels, Name, Time, name_of
from rollwatch.store.points import Strip

MSGPACK = "application/msgpack"
PACKED = "In MessagePack, it may be bytes: little-endian doubles, with NaN for a gap"
# A body with no more than so many is parsed in a few thousandths of a second.
FEW_PARTS = 4000
# A part is only counted once it ends, and a thousand can be nested.
SMALL_PARTS = {"max_array_len": 32, "max_map_len": 32, "max_str_len": 10_000}


@with_config(STRICT)
class MetricHistory(TypedDict):
    metric: Name
    labels: NotRequired[Labels]
    start: Time
    # Failing fast keeps a body of a million wrong values from making a million errors.
    values: Annotated[list[float | None], Field(fail_fast=True, description=PACKED)]


@with_config(STRICT)
class SeriesHistory(MetricHistory):
    service: Name


WithHistory = TypeVar("WithHistory", bound=Body)


def has_few_parts(content: bytes) -> bool:
    """Whether it is MessagePack that is only large for its packed values. It gives up early."""
    room = FEW_PARTS

    def count(container: Sized) -> None:
        nonlocal room
        if (room := room - len(container) - 1) < 0:
            raise ValueError

    reader = msgpack.Unpacker(list_hook=count, object_pairs_hook=count, **SMALL_PARTS)
    reader.feed(content)
    try:
        count(fields := range(reader.read_map_header()))
        for _ in fields:
            count(
                entries := range(reader.read_array_header() if reader.unpack() == "history" else 1)
            )
            for _ in entries:
                reader.unpack()
    except (ValueError, msgpack.UnpackException):
        return False
    return True


def _unpacked(content: bytes) -> tuple[Any, dict[int, Floats]]:
    """A MessagePack body, less the values that came as bytes, and those by their series' place."""
    try:
        body = msgpack.unpackb(content)
    except ValueError as error:
        raise InputError(
            f"body: this is not MessagePack: {str(error) or type(error).__name__}"
        ) from None
    history, packed = body.get("history") if isinstance(body, dict) else None, {}
    for place, series in enumerate(history if isinstance(history, list) else ()):
        if isinstance(series, dict) and isinstance(raw := series.get("values"), bytes):
            if len(raw) % 8 or np.isinf(values := np.frombuffer(raw, "<f8")).any():
                cause = "send finite little-endian doubles, with NaN for a gap"
                raise InputError(f"history.{place}.values: {cause}")
            packed[place], series["values"] = values, []
    return body, packed


def parse_with_history(
    model: type[WithHistory], content: bytes, headers: Mapping[str, str]
) -> tuple[WithHistory, list[Floats]]:
    """The body, and the values of each series of its `history`. Read them here, not in the body."""
    is_packed = headers.get("content-type", "").partition(";")[0].strip().lower() == MSGPACK
    fields, packed = _unpacked(content) if is_packed else (None, {})
    body = model.of(fields) if is_packed else model.parse(content)
    history = enumerate(dict(body)["history"] or ())
    return body, [
        np.asarray(packed.get(place, one["values"]), np.float64) for place, one in history
    ]


def strip_of(service: str, series: MetricHistory, values: Floats, zone: str) -> Strip:
    labels, metric = series.get("labels"), series["metric"]
    name = name_of(metric, *labels.items()) if labels else metric
    return Strip(service, name, parse_time(series["start"], zone, "history.start"), values)
