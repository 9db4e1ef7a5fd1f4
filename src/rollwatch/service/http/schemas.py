"""The bodies that clients send, read straight from bytes so that large ones stay cheap."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from statistics import fmean
from typing import Annotated, Any, NotRequired, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, with_config
from typing_extensions import TypedDict

from rollwatch.core.dates import parse_time
from rollwatch.core.slices import with_labels
from rollwatch.core.time import DAY, iso
from rollwatch.errors import InputError, shown
from rollwatch.service.deployments.opening import LONGEST_NAME
from rollwatch.service.http.errors import describe
from rollwatch.store.points import Points

# As many as `service.limits.series` can allow.
MOST_STRIPS = 30_000
PRINTABLE = r"^[^\x00-\x1f\x7f]*$"
Name = Annotated[str, Field(min_length=1, max_length=LONGEST_NAME, pattern=PRINTABLE)]
Text = Annotated[str, Field(max_length=10_000, pattern=r"^[^\x00]*$")]
Step = Annotated[float, Field(ge=1, le=DAY, multiple_of=1)]
Time = Annotated[
    int | float | str,
    Field(description="ISO 8601, or an epoch number in seconds, milli-, micro- or nanoseconds"),
]
Labels = Annotated[
    dict[Name, Annotated[str, Field(max_length=1000, pattern=PRINTABLE)]],
    Field(max_length=10, description='Makes it a slice of the metric, such as {"route": "/cart"}'),
]
Loose = tuple[str, str, int, float | None]
STRICT = ConfigDict(strict=True, allow_inf_nan=False)


def _inlined(part: Any, definitions: dict[str, Any]) -> Any:
    if isinstance(part, list):
        return [_inlined(each, definitions) for each in part]
    if not isinstance(part, dict):
        return part
    if "$ref" in part:
        return _inlined(definitions[part["$ref"].rpartition("/")[2]], definitions)
    return {key: _inlined(value, definitions) for key, value in part.items()}


class Body(BaseModel):
    model_config = ConfigDict(**STRICT, extra="forbid", use_attribute_docstrings=True)

    @classmethod
    def parse(cls, content: bytes) -> Self:
        try:
            return cls.model_validate_json(content or b"{}")
        except ValidationError as error:
            raise InputError(describe(error)) from None

    @classmethod
    def of(cls, fields: object) -> Self:
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            raise InputError(describe(error)) from None

    @classmethod
    def described(cls, *other_types: str) -> dict[str, Any]:
        """For a route's `openapi_extra`."""
        schema = cls.model_json_schema()
        definitions = schema.pop("$defs", {})
        inlined = {"schema": _inlined(schema, definitions)}
        content = dict.fromkeys(("application/json", *other_types), inlined)
        return {"requestBody": {"required": "required" in schema, "content": content}}


class SignedBody(Body):
    by: Name | None = None
    """Who, where there are no tokens. Otherwise it is the token's name."""


@with_config(STRICT)
class MetricPoint(TypedDict):
    metric: Name
    labels: NotRequired[Labels]
    timestamp: Time
    value: float | None


@with_config(STRICT)
class Point(MetricPoint):
    service: Name


@lru_cache(maxsize=4096)
def name_of(metric: str, *labels: tuple[str, str]) -> str:
    if len(name := with_labels(metric, dict(labels))) > LONGEST_NAME:
        raise InputError(f"with its labels, {shown(metric)} has over {LONGEST_NAME} characters")
    return name


def _one_a_second(points: Sequence[Point], times: Mapping[Time, int]) -> list[Loose]:
    """Values within one second are averaged. Two for the very same time are a mistake."""
    seconds: dict[tuple[str, str, int], dict[Time, float]] = {}
    for point in points:
        service, metric, time = point["service"], point["metric"], point["timestamp"]
        found, value = seconds.setdefault((service, metric, times[time]), {}), point["value"]
        if value is not None and found.setdefault(time, value) != value:
            raise InputError(
                f"points: two values for {shown(metric)} of {shown(service)} at "
                f"{iso(times[time])}: {found[time]} and {value}. Send one series for all pods, "
                "or give each a label `pod`"
            )
    return [(*key, fmean(found.values()) if found else None) for key, found in seconds.items()]


def _loose(points: Sequence[Point], zone: str) -> list[Loose]:
    for point in points:
        if labels := point.pop("labels", None):
            point["metric"] = name_of(point["metric"], *labels.items())
    written = {point["timestamp"] for point in points}
    times = {time: parse_time(time, zone, "points.timestamp") for time in written}
    loose = [(p["service"], p["metric"], times[p["timestamp"]], p["value"]) for p in points]
    return loose if len({one[:3] for one in loose}) == len(loose) else _one_a_second(points, times)


def points_of(live: Sequence[Point], control: Sequence[Point], zone: str) -> Points:
    return Points.of(_loose(live, zone), _loose(control, zone))
