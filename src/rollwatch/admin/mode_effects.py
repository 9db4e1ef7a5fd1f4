"""What a change of mode would do, for whoever is about to make it."""

from typing import NamedTuple

from rollwatch.admin.names import known_services
from rollwatch.core.wording import duration, some_of
from rollwatch.settings import Settings
from rollwatch.store import deployments, modes, tables
from rollwatch.store.database import Database
from rollwatch.store.deployments import IS_OPEN, RECORDS
from rollwatch.store.modes import Mode, Scope, Switches

NAMED = 8
IN_MODE = {"enforce": "enforced", "observe": "only observed"}
AT_THE_DEADLINE = {"pause": "paused for a person", "rollback": "rolled back", "pass": "let through"}


class Effects(NamedTuple):
    lines: list[str]
    stopped: list[str]
    """The running rollouts whose controllers will be told to roll back."""


def _of_fleet(settings: Settings, db: Database, after: Switches, mode: Mode) -> list[str]:
    own = {name: one for (scope, name), one in after.items() if scope == "service"}
    following = sorted(known_services(settings, db) - set(own))
    lines = [f"Every service with no mode of its own will be {IN_MODE[mode]}, new ones too."]
    lines += [f"Today those are: {some_of(following, NAMED)}."] * bool(following)
    others = sorted(name for name, one in own.items() if one != mode)
    return [" ".join(lines)] + [f"These keep their own mode: {some_of(others, NAMED)}."] * bool(
        others
    )


def effects(
    settings: Settings, db: Database, scope: Scope, name: str | None, mode: Mode | None, now: float
) -> Effects:
    name = name or ""
    with db.read() as connection:
        before, after = modes.switched(connection, scope, name, mode)
        moved = dict(modes.moved(connection, before, after))
    condemned = RECORDS.where(IS_OPEN, tables.deployments.c.verdict == "rollback")
    stopped = sorted(
        one.id
        for one in deployments.records(db, condemned)
        if one.id in moved and moved[one.id].mode == "enforce" and not one.overridden(now)
    )
    id = name if scope == "deployment" else ""
    services = record.services if (record := deployments.find(db, id)) else [name]
    old, new = (modes.setting_among(one, id, services).mode for one in (before, after))
    if old == new:
        return Effects([f"Nothing changes now: {name or 'the fleet'} is in {new} mode."], [])
    lines = [f"{name} will be {IN_MODE[new]}."] if name else _of_fleet(settings, db, after, new)
    if new == "observe":
        return Effects([*lines, "Verdicts are still recorded, and stop nothing."], [])
    deadline, then = settings.service.waiting_deadline_seconds, settings.service.on_deadline
    lines.append(
        "A rollback verdict stops a rollout. One with no verdict is held, and after "
        f"{duration(deadline)} it is {AT_THE_DEADLINE[then]}."
    )
    if stopped:
        lines.append(
            f"These are running with a rollback verdict, and will stop: {some_of(stopped, NAMED)}."
        )
    else:
        lines.append("No running rollout is stopped by it now.")
    if scope != "deployment":
        lines.append("A rollout of several services is enforced only if all of them are.")
    return Effects(lines, stopped)
