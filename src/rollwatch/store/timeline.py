"""What happened to each deployment, in order. An entry is written with the change that it tells of.

| Kind | Details |
|---|---|
| `opened`, `mode` | `mode`, and the `observed` services that keep it from being enforced |
| `verdict` | `verdict`, `reason` |
| `told` | `told`, and the `controller` that asked |
| `override` | `reason`, `until`, and the attempt that it was given `on` |
| `closed` | `state`, `outcome` |
| `outcome` | An `outcome` that came after the closing |
| `label` | `labeler`, and a `score`, which is null if the label was taken back |
| `upgraded` | The `mode` of a rollback that is older than the timeline, if known |
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

import sqlalchemy as sa

from rollwatch.store import tables

Kind = Literal[
    "opened",
    "verdict",
    "told",
    "mode",
    "override",
    "override_ended",
    "override_expired",
    "closed",
    "outcome",
    "label",
    "upgraded",
]


class Entry(NamedTuple):
    at: float
    kind: Kind
    by: str | None = None
    """A person or a token. None for rollwatch itself, and where the service has no tokens."""
    details: Mapping[str, Any] = {}


_table = tables.timeline
_ENTRIES = (
    sa.select(*(_table.c[name] for name in Entry._fields))
    .where(_table.c.deployment_id == sa.bindparam("id"))
    .order_by(_table.c.id)
)


def add(connection: sa.Connection, entries: Iterable[tuple[str, Entry]]) -> None:
    """Each with its deployment's id."""
    if rows := [{"deployment_id": id, **entry._asdict()} for id, entry in entries]:
        connection.execute(_table.insert(), rows)


def add_label(connection: sa.Connection, id: str, entry: Entry) -> None:
    """A deployment that only the lake knows has no timeline."""
    if connection.scalar(sa.select(sa.exists().where(tables.deployments.c.id == id))):
        add(connection, [(id, entry)])


def read(connection: sa.Connection, id: str, now: float) -> list[Entry]:
    """Oldest first. An override expires with no write, so its end is put in here."""
    found: list[Entry] = []
    until = math.inf
    for entry in (Entry(*row) for row in connection.execute(_ENTRIES, {"id": id})):
        if until <= entry.at and entry.kind != "override_ended":
            found.append(Entry(until, "override_expired"))
            until = math.inf
        if entry.kind in ("override", "override_ended"):
            until = entry.details.get("until", math.inf)
        found.append(entry)
    return found + [Entry(until, "override_expired")] * (until <= now)


def last(entries: Iterable[Entry], *kinds: Kind, **details: object) -> Entry | None:
    """The newest of some kinds that has these details."""
    found = [one for one in entries if one.kind in kinds and details.items() <= one.details.items()]
    return found[-1] if found else None
