"""Switching between observe and enforce."""

import time

from fastapi import APIRouter

from rollwatch.admin.coverage import blind_spots
from rollwatch.admin.mode_effects import effects
from rollwatch.admin.names import doubt_about
from rollwatch.core.time import iso
from rollwatch.service.deployments.verdicts import Answer
from rollwatch.service.http.auth import Promoter, Reader
from rollwatch.service.http.dependencies import Content, EngineDep
from rollwatch.service.http.errors import REFUSALS
from rollwatch.service.http.schemas import Name, SignedBody, Text
from rollwatch.store import modes
from rollwatch.store.database import Database
from rollwatch.store.modes import Mode, Scope, Switch

router = APIRouter(prefix="/v1/modes", tags=["modes"], responses=REFUSALS)


class ModeBody(SignedBody):
    mode: Mode | None
    """Null lets the wider scope's mode apply again."""
    scope: Scope = "fleet"
    name: Name | None = None
    """The service or deployment."""
    reason: Text = ""
    dry_run: bool = False
    """Only says what it would do."""


class ModeChange(Answer):
    at: str
    scope: Scope
    name: str
    before: Mode | None
    after: Mode | None
    by: str
    reason: str


class Modes(Answer):
    modes: list[Switch]
    """The fleet's mode, then the exceptions to it."""
    changes: list[ModeChange]
    """The latest of the audit trail, newest first."""
    warning: str | None = None
    """If the name that was just given is not known, with a suggestion."""
    not_covered: list[str] = []
    """If `enforce` was just set: the faults that would pass all the same, by service."""
    effects: list[str] = []
    """What the change does, in sentences. `observe` must be quick, and has them in a dry run."""


def _modes(database: Database) -> Modes:
    changes = [
        ModeChange.model_validate(vars(each) | {"at": iso(each.at)})
        for each in modes.changes(database)
    ]
    return Modes(modes=modes.modes(database), changes=changes)


@router.get("")
def list_modes(caller: Reader, engine: EngineDep) -> Modes:
    """The modes that are set, and who set them."""
    return _modes(engine.database)


@router.put("", openapi_extra=ModeBody.described())
def set_mode(caller: Promoter, engine: EngineDep, content: Content) -> Modes:
    """Sets a mode. It holds from the next verdict on, on every replica."""
    body = ModeBody.parse(content)
    said: dict[str, object] = {}
    change = engine.database, body.scope, body.name, body.mode
    if body.dry_run or body.mode != "observe":
        said["effects"] = effects(engine.settings, *change, time.time()).lines
    if not body.dry_run:
        modes.set_mode(*change, caller.author(body.by), body.reason)
    said["warning"] = body.mode and doubt_about(engine.settings, *change[:3])
    if body.mode == "enforce":
        said["not_covered"] = blind_spots(engine.settings, engine.database, body.scope, body.name)
    return _modes(engine.database).model_copy(update=said)
