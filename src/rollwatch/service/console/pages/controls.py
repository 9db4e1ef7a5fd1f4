"""The forms that change what happens to rollouts: modes and overrides."""

from typing import Annotated, Literal

from fastapi import APIRouter, Form, HTTPException, Response

from rollwatch.admin.names import doubt_about
from rollwatch.core import links
from rollwatch.service.console.context import Comment, Overrider, Promoter, Signature, Subject
from rollwatch.service.console.rendering import when
from rollwatch.service.http.schemas import PRINTABLE
from rollwatch.store import feedback, modes, overrides

router = APIRouter()


@router.post("/mode")
def set_mode(
    visit: Promoter,
    mode: Annotated[Literal["observe", "enforce", "inherit"], Form()],
    service: Annotated[str, Form(max_length=256, pattern=PRINTABLE)] = "",
    reason: Comment = "",
    name: Signature = "",
    next: Annotated[str, Form()] = "",
) -> Response:
    engine, service = visit.engine, service.strip()
    scope: modes.Scope = "service" if service else "fleet"
    wanted, by = None if mode == "inherit" else mode, visit.author(name or visit.name)
    modes.set_mode(engine.database, scope, service, wanted, by, reason.strip() or "in the console")
    note = (
        f"{service or 'The fleet'} is in {mode} mode."
        if wanted
        else f"{service} follows the fleet."
    )
    warning = wanted and doubt_about(engine.settings, engine.database, scope, service)
    if wanted == "enforce" and (
        coverage := visit.coverages([service] * bool(service)).get(service)
    ):
        note = f"{note} {coverage.gaps}".strip()
    return visit.done(next, note, name, warning or "")


@router.post("/override")
def ship_anyway(
    visit: Overrider,
    id: Subject,
    reason: Comment = "",
    hours: Annotated[float, Form()] = overrides.USUAL_HOURS,
    normal: Annotated[bool, Form()] = False,
    name: Signature = "",
) -> Response:
    if normal and not visit.caller.may("label"):
        raise HTTPException(403, f"The token {visit.caller.name} lacks the role label.")
    database, by = visit.engine.database, visit.author(name)
    until = when(overrides.ship(database, id, by, reason, hours).expires_at)
    note = f"This revision passes until {until} UTC."
    if normal:
        feedback.put_label(database, id, visit.labeler(name), 0, by, visit.labeler(""))
        note += " It is labelled normal."
    return visit.done(links.deployment_path(id), note, name)


@router.post("/end-override")
def end_override(visit: Overrider, id: Subject) -> Response:
    overrides.end(visit.engine.database, id, visit.author(visit.name))
    return visit.done(links.deployment_path(id), "The verdicts on this revision count again.")
