"""The forms that change what happens to rollouts: modes and overrides."""

import time
from typing import Annotated, Literal

from fastapi import APIRouter, Form, Response

from rollwatch.admin.mode_effects import effects
from rollwatch.admin.names import doubt_about
from rollwatch.core import links
from rollwatch.core.time import minute
from rollwatch.errors import StaleError
from rollwatch.service.console.confirmation import Answer, Plan, ask_first
from rollwatch.service.console.context import (
    Comment,
    Overrider,
    Promoter,
    Signature,
    Subject,
    Visit,
)
from rollwatch.service.http.schemas import PRINTABLE
from rollwatch.store import feedback, modes, overrides
from rollwatch.store.modes import Mode, Scope

router = APIRouter()
Seen = Annotated[float | None, Form()]
UNSEEN = "A fault that a service's metrics cannot show still passes. Services lists those."


def _already_so(visit: Visit, scope: Scope, service: str, wanted: Mode | None) -> str | None:
    database = visit.engine.database
    if modes.by_service(database).get(service) != wanted:
        return None
    state = f"is already in {wanted} mode" if wanted else "already follows the fleet"
    said = f"Nothing was changed: {service or 'the fleet'} {state}."
    trail = (one for one in modes.changes(database) if (one.scope, one.name) == (scope, service))
    last = next(trail, None)
    return f"{said} {last.by} set that at {minute(last.at)}." if last else said


def _plan(visit: Visit, scope: Scope, service: str, wanted: Mode | None, back: str) -> Plan | None:
    """Observing stops nothing, and must be quick. One service is asked about if a rollout stops."""
    if wanted == "observe":
        return None
    engine = visit.engine
    lines, stopped = effects(engine.settings, engine.database, scope, service, wanted, time.time())
    if service and not stopped:
        return None
    whom = service or "the fleet"
    return Plan(f"Enforce {whom}?", [*lines, UNSEEN], f"Enforce {whom}", back, not stopped)


@router.post("/mode")
def set_mode(
    visit: Promoter,
    answer: Answer,
    mode: Annotated[Literal["observe", "enforce", "inherit"], Form()],
    service: Annotated[str, Form(max_length=256, pattern=PRINTABLE)] = "",
    name: Signature = "",
    next: Annotated[str, Form()] = "",
) -> Response:
    engine, service = visit.engine, service.strip()
    scope: Scope = "service" if service else "fleet"
    wanted, by = None if mode == "inherit" else mode, visit.author(name or visit.name)
    if stale := _already_so(visit, scope, service, wanted):
        return visit.done(next, "", name, stale)
    plan = _plan(visit, scope, service, wanted, next)
    if plan and (page := ask_first(visit, plan, answer)):
        return page
    modes.set_mode(engine.database, scope, service, wanted, by, answer.reason or "in the console")
    note = (
        f"{service or 'The fleet'} is in {mode} mode."
        if wanted
        else f"{service} follows the fleet."
    )
    warning = wanted and doubt_about(engine.settings, engine.database, scope, service)
    if wanted == "enforce" and service and (coverage := visit.coverages([service]).get(service)):
        note = f"{note} {coverage.gaps}".strip()
    return visit.done(next, note, name, warning or "")


def _stale(visit: Visit, id: str, error: StaleError) -> Response:
    return visit.done(links.deployment_path(id), "", warning=f"Nothing was changed: {error}.")


@router.post("/override")
def ship_anyway(
    visit: Overrider,
    id: Subject,
    reason: Comment = "",
    hours: Annotated[float, Form()] = overrides.USUAL_HOURS,
    normal: Annotated[bool, Form()] = False,
    name: Signature = "",
    seen: Seen = None,
) -> Response:
    if normal:
        visit.caller.require("label")
    database, by = visit.engine.database, visit.author(name)
    labeler = visit.labeler(name) if normal else None
    try:
        overrides.ship(database, id, by, reason, hours, labeler, seen)
    except StaleError as error:
        return _stale(visit, id, error)
    if labeler:
        feedback.put_label(database, id, labeler, 0, by, visit.labeler(""))
    # The note stays while the page updates itself, so it says nothing of how things stand.
    note = "Your override was recorded" + ", with your normal label" * normal
    return visit.done(links.deployment_path(id), f"{note}.", name)


@router.post("/end-override")
def end_override(
    visit: Overrider, id: Subject, remove_label: Annotated[bool, Form()] = False, seen: Seen = None
) -> Response:
    if remove_label:
        visit.caller.require("label")
    try:
        overrides.end(visit.engine.database, id, visit.author(visit.name), remove_label, seen)
    except StaleError as error:
        return _stale(visit, id, error)
    note = "You ended the override" + ", and took back its normal label" * remove_label
    return visit.done(links.deployment_path(id), f"{note}.")
