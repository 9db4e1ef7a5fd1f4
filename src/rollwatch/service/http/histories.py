"""Bodies that carry a history, whose numbers are nearly all of their size."""

from contextlib import suppress
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import Field, with_config
from typing_extensions import TypedDict

from rollwatch.core.records import Floats
from rollwatch.errors import InputError
from rollwatch.service.http.json_numbers import lift_arrays
from rollwatch.service.http.schemas import STRICT, Body, Name, Time, seconds
from rollwatch.store.points import Strip

# Values lie inside the body, its history and a series.
DEPTH_OF_VALUES = 3


@with_config(STRICT)
class MetricHistory(TypedDict):
    metric: Name
    start: Time
    # Failing fast keeps a body of a million wrong values from making a million errors.
    values: Annotated[list[float | None], Field(fail_fast=True)]


@with_config(STRICT)
class SeriesHistory(MetricHistory):
    service: Name


WithHistory = TypeVar("WithHistory", bound=Body)


def _values(body: Body) -> list[list[Any]]:
    return [series["values"] for series in dict(body)["history"] or ()]


def parse_with_history(
    model: type[WithHistory], content: bytes
) -> tuple[WithHistory, list[Floats]]:
    """The body, and the values of each series of its `history`. Read them here, not in the body."""
    if lifted := lift_arrays(content, DEPTH_OF_VALUES):
        rest, arrays = lifted
        # A fault is named from the text as it was sent.
        with suppress(InputError):
            body = model.parse(rest)
            return body, [arrays[int(place)] for [place] in _values(body)]
    body = model.parse(content)
    return body, [np.array(values, np.float64) for values in _values(body)]


def strip_of(service: str, series: MetricHistory, values: Floats, zone: str) -> Strip:
    return Strip(service, series["metric"], seconds(series["start"], "history.start", zone), values)
