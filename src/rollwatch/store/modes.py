"""Whether verdicts are enforced or only observed, and who changed that."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Literal, NamedTuple

import sqlalchemy as sa

from rollwatch.errors import InputError
from rollwatch.store import deployments, tables, timeline
from rollwatch.store.database import Database
from rollwatch.store.deployments import IS_OPEN, Record

Mode = Literal["observe", "enforce"]
Scope = Literal["fleet", "service", "deployment"]
Switches = Mapping[tuple[Scope, str], Mode]
FIRST_MODE: Mode = "observe"


@dataclass(frozen=True)
class Switch:
    """A mode that someone has set. The fleet's name is empty."""

    scope: Scope
    name: str
    mode: Mode


@dataclass(frozen=True)
class Change:
    at: float
    scope: Scope
    name: str
    before: Mode | None
    after: Mode | None
    by: str
    reason: str


class Setting(NamedTuple):
    """The mode of one deployment."""

    mode: Mode
    observed: list[str]
    """Its services that are only observed, if that keeps the others from being enforced."""


_column, _deployed = tables.modes.c, tables.deployed_services.c
_SWITCHES = sa.select(_column.scope, _column.name, _column.mode)
_SERVICES = sa.select(_deployed.service).where(_deployed.deployment_id == sa.bindparam("id"))
_BEARING_ON = _SWITCHES.where(
    (_column.scope == "fleet")
    | (_column.scope == "service") & _column.name.in_(_SERVICES)
    | (_column.scope == "deployment") & (_column.name == sa.bindparam("id"))
)


def setting_among(found: Switches, id: str, services: Sequence[str]) -> Setting:
    """The deployment's own mode; else `enforce` only if each of its services is enforced."""
    if own := found.get(("deployment", id)):
        return Setting(own, [])
    fleet = found.get(("fleet", ""), FIRST_MODE)
    observed = [name for name in services if found.get(("service", name), fleet) == "observe"]
    mixed = len(observed) < len(services)
    return Setting("observe" if observed else "enforce", observed if mixed else [])


def setting_of(connection: sa.Connection, record: Record) -> Setting:
    """For a deployment that is stored."""
    rows = connection.execute(_BEARING_ON, {"id": record.id})
    found = {(scope, name): mode for scope, name, mode in rows}
    return setting_among(found, record.id, record.services)


def mode_of(db: Database, record: Record) -> Mode:
    with db.read() as connection:
        return setting_of(connection, record).mode


def switched(
    connection: sa.Connection, scope: Scope, name: str, mode: Mode | None
) -> tuple[Switches, Switches]:
    """All modes that are set: as they are, and as they would be after a change."""
    if (scope == "fleet") == bool(name):
        raise InputError("the fleet takes no name" if name else f"name the {scope}")
    before = {(one.scope, one.name): one.mode for one in connection.execute(_SWITCHES)}
    after = {key: one for key, one in before.items() if key != (scope, name)}
    return before, after | {(scope, name): mode} if mode else after


def moved(
    connection: sa.Connection, before: Switches, after: Switches
) -> Iterator[tuple[str, Setting]]:
    """The open deployments that a change bears on, each with its new setting."""
    column = tables.deployments.c
    for id, services in connection.execute(sa.select(column.id, column.services).where(IS_OPEN)):
        if (setting := setting_among(after, id, services)) != setting_among(before, id, services):
            yield id, setting


def set_mode(
    db: Database, scope: Scope, name: str | None, mode: Mode | None, by: str, reason: str
) -> Change:
    """Sets a mode, or with None lets the wider scope's mode apply again."""
    name = name or ""
    this = (_column.scope == scope) & (_column.name == name)
    with db.write() as connection:
        db.lock(connection, deployments.OPENINGS_LOCK)
        before, after = switched(connection, scope, name, mode)
        # A replica remembers a deployment's mode for as long as it sees no other revision.
        deployments.invalidate_open(connection)
        connection.execute(tables.modes.delete().where(this))
        if mode is not None:
            connection.execute(tables.modes.insert().values(scope=scope, name=name, mode=mode))
        change = Change(time.time(), scope, name, before.get((scope, name)), mode, by, reason)
        connection.execute(tables.mode_changes.insert(), vars(change))
        entries = (
            (id, timeline.Entry(change.at, "mode", by, setting._asdict() | {"reason": reason}))
            for id, setting in moved(connection, before, after)
        )
        timeline.add(connection, entries)
    return change


def modes(db: Database) -> list[Switch]:
    """The fleet's mode, then every exception to it."""
    with db.read() as connection:
        found = [Switch(*row) for row in sorted(map(tuple, connection.execute(_SWITCHES)))]
    fleet = [each for each in found if each.scope == "fleet"] or [Switch("fleet", "", FIRST_MODE)]
    return fleet + [each for each in found if each.scope != "fleet"]


def by_service(db: Database) -> dict[str, Mode]:
    """The services' own modes, and under the empty name the fleet's."""
    return {one.name: one.mode for one in modes(db) if one.scope != "deployment"}


def changes(db: Database, limit: int = 100) -> list[Change]:
    """The audit trail, newest first."""
    column = tables.mode_changes.c
    query = sa.select(*(column[each.name] for each in fields(Change))).order_by(column.id.desc())
    with db.read() as connection:
        return [Change(*row) for row in connection.execute(query.limit(limit))]
