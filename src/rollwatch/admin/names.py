"""Whether a name that someone typed is one that rollwatch knows."""

from collections.abc import Collection
from contextlib import suppress
from fnmatch import fnmatchcase

import sqlalchemy as sa

from rollwatch.core.spelling import closest, unknown_service
from rollwatch.errors import InputError, RollwatchError
from rollwatch.settings import Settings
from rollwatch.store import deployments, memory, tables, watches
from rollwatch.store.database import Database
from rollwatch.store.modes import Scope


def _services(settings: Settings, db: Database, least_steps: int) -> set[str]:
    from rollwatch.lake import revisions

    own, rollout = tables.deployed_services.c, tables.deployments.c
    deployed = sa.select(own.service).where(own.deployment_id == rollout.id)
    steps = deployments.CURRENT["steps"]
    with db.read() as connection:
        names = set(connection.scalars(deployed.where(steps >= least_steps).distinct()))
    # A mode must be quick to change, also while the lake is down.
    with suppress(RollwatchError, OSError):
        names |= revisions.services(settings)
    return names | {*watches.watched(db), *memory.services(db), *settings.source.services}


def known_services(settings: Settings, db: Database) -> set[str]:
    return _services(settings, db, 0)


def measured_services(settings: Settings, db: Database) -> set[str]:
    """Without those that were only ever named, as a mistyped one is."""
    return _services(settings, db, 1)


def check_services(settings: Settings, db: Database, patterns: Collection[str]) -> None:
    """Refuses a name, or a pattern with `*`, that no service has."""
    known = measured_services(settings, db) if patterns else set()
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in known):
            raise InputError(unknown_service(pattern, known))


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
    guesses = " or ".join(map(repr, closest(name, known)))
    return f"{warning} Did you mean {guesses}?" if guesses else warning
