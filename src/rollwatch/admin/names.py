"""Whether a name that someone typed is one that rollwatch knows."""

import difflib
from collections.abc import Collection
from contextlib import suppress

import sqlalchemy as sa

from rollwatch.errors import RollwatchError
from rollwatch.settings import Settings
from rollwatch.store import deployments, memory, tables, watches
from rollwatch.store.database import Database
from rollwatch.store.modes import Scope


def known_services(settings: Settings, db: Database) -> set[str]:
    from rollwatch.lake import revisions

    with db.read() as connection:
        names = set(connection.scalars(sa.select(tables.deployed_services.c.service).distinct()))
    # A mode must be quick to change, also while the lake is down.
    with suppress(RollwatchError, OSError):
        names |= revisions.services(settings)
    return names | {*watches.watched(db), *memory.services(db), *settings.source.services}


def _closest(name: str, known: Collection[str]) -> list[str]:
    """A workload without its namespace, or with one too many, comes before a typing error."""
    stem = name.casefold().partition(".")[0]
    alike = sorted(one for one in known if one.casefold().partition(".")[0] == stem)
    return alike[:3] or difflib.get_close_matches(name, known, 1)


def doubt_about(settings: Settings, db: Database, scope: Scope, name: str | None) -> str | None:
    """A warning, if a mode was set for something that is not known."""
    if scope == "fleet" or not name:
        return None
    if scope == "service":
        known = known_services(settings, db)
    else:
        known = {name} if deployments.find(db, name) else deployments.open_ids(db)
    if name in known:
        return None
    warning = f"No {scope} named {name!r} is known, so this has no effect until one appears."
    guesses = " or ".join(map(repr, _closest(name, known)))
    return f"{warning} Did you mean {guesses}?" if guesses else warning
