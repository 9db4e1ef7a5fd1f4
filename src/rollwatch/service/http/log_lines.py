"""The body that carries log lines. They are grouped and masked here, and go no further."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Annotated, NotRequired

from pydantic import Field, with_config
from typing_extensions import TypedDict

from rollwatch.core.dates import parse_time
from rollwatch.errors import InputError
from rollwatch.service.deployments.lines import Batch, Lines
from rollwatch.service.http.schemas import STRICT, Body, Name, Time
from rollwatch.sources.logs.groups import NANO, Entry

MOST_LINES = 50_000
FRACTION = re.compile(r"(?::\d\d|^\d{10})[.,](\d+)")


@with_config(STRICT)
class LogLine(TypedDict):
    service: Name
    timestamp: Time
    line: str
    pod: NotRequired[Name | None]
    level: NotRequired[Annotated[str, Field(max_length=64)] | None]


class LogsBody(Body):
    lines: list[LogLine] = Field([], fail_fast=True)
    """Of the new pods, in the order in which each pod wrote them."""
    control: list[LogLine] = Field([], fail_fast=True)
    """Of the stable pods."""
    history: list[LogLine] = Field([], fail_fast=True)
    """From before the start."""
    history_start: Time | None = None
    """From when on the history has every error. Unset, it is from its first line."""


def _nanos(time: Time, zone: str, place: str) -> int:
    """With the part of a second, by which the lines of one trace are told from the next."""
    seconds = parse_time(time, zone, place)
    if isinstance(time, str):
        found = FRACTION.search(time)
        digits = found[1] if found else time.removeprefix(str(seconds)) * time.isdecimal()
        return seconds * NANO + int(digits[:9].ljust(9, "0"))
    unit = 1000 ** round((len(str(int(time))) - len(str(seconds))) / 3)
    return seconds * NANO + min(int(time % unit * NANO / unit), NANO - 1)


def _batches(
    part: str, place: str, lines: Sequence[LogLine], zone: str
) -> dict[tuple[str, str], Batch]:
    times = {
        one: _nanos(one, zone, f"{place}.timestamp")
        for one in {each["timestamp"] for each in lines}
    }
    entries = defaultdict[str, list[Entry]](list)
    for one in lines:
        labels = {"level": level} if (level := one.get("level")) else {}
        entry = Entry(times[one["timestamp"]], one["line"], one.get("pod") or "", labels)
        entries[one["service"]].append(entry)
    return {(service, part): Batch.of(own) for service, own in entries.items()}


def lines_of(zone: str, content: bytes) -> Lines:
    body = LogsBody.parse(content)
    if (count := len(body.lines) + len(body.control) + len(body.history)) > MOST_LINES:
        raise InputError(f"{count:,} lines are more than the {MOST_LINES:,} of one request")
    since = body.history_start
    return Lines(
        _batches("history", "history", body.history, zone)
        | _batches("control", "control", body.control, zone)
        | _batches("live", "lines", body.lines, zone),
        None if since is None else parse_time(since, zone, "history_start"),
    )
