"""The body that carries many deployments' steps as arrays."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Annotated, NotRequired

from pydantic import ConfigDict, Field, with_config
from typing_extensions import TypedDict

from rollwatch.core.dates import parse_time
from rollwatch.errors import InputError, shown
from rollwatch.service.http.schemas import MOST_STRIPS, STRICT, Body, Name, Time
from rollwatch.store.points import Points

MOST_ENTRIES = 1000
Rows = Annotated[
    list[Annotated[list[float | None], Field(fail_fast=True)]],
    Field(fail_fast=True, description="A row for each timestamp, with a value for each metric"),
]


@with_config(STRICT | ConfigDict(extra="forbid"))
class Steps(TypedDict):
    deployment_id: Name
    service: Name
    metrics: Annotated[list[Name], Field(fail_fast=True, max_length=MOST_STRIPS)]
    timestamps: Annotated[list[Time], Field(fail_fast=True)]
    values: Rows
    control: NotRequired[Rows]


class StepsBody(Body):
    deployments: list[Steps] = Field(fail_fast=True, max_length=MOST_ENTRIES)
    """An entry for each service of each deployment."""


def _check_once(items: Sequence[Hashable], place: str) -> None:
    if len(set(items)) < len(items):
        raise InputError(f"{place}: {shown(str(Counter(items).most_common(1)[0][0]))} comes twice")


def _points(sent: Steps, place: str, zone: str) -> Points:
    metrics = sent["metrics"]
    times = [parse_time(one, zone, f"{place}.timestamps") for one in sent["timestamps"]]
    _check_once(metrics, f"{place}.metrics")
    _check_once(times, f"{place}.timestamps")
    sides = {"values": sent["values"]}
    if control := sent.get("control"):
        sides["control"] = control
    for name, rows in sides.items():
        if len(rows) != len(times) or any(len(row) != len(metrics) for row in rows):
            raise InputError(
                f"{place}.{name}: send a row for each of the {len(times)} timestamps, "
                f"with a value for each of the {len(metrics)} metrics"
            )
    series = [(sent["service"], metric) for metric in metrics]
    return Points.of_rows(series, times, list(sides.values()))


def steps_of(zone: str, content: bytes) -> dict[str, Points]:
    """Each deployment's points, in the order in which the body first names them."""
    found: dict[str, dict[str, Points]] = {}
    for number, sent in enumerate(StepsBody.parse(content).deployments):
        place, services = f"deployments.{number}", found.setdefault(sent["deployment_id"], {})
        if sent["service"] in services:
            raise InputError(f"{place}: an earlier entry has the same deployment and service")
        services[sent["service"]] = _points(sent, place, zone)
    parts = {id: list(services.values()) for id, services in found.items()}
    return {id: Points.joined(own) if own[1:] else own[0] for id, own in parts.items()}
