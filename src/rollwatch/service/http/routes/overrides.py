"""Shipping a revision whatever the verdict."""

from fastapi import APIRouter
from pydantic import Field

from rollwatch.service.deployments.verdicts import Answer, Overruled, Verdict
from rollwatch.service.http.auth import Overrider, Reader
from rollwatch.service.http.dependencies import Content, EngineDep, PathName
from rollwatch.service.http.errors import REFUSALS
from rollwatch.service.http.schemas import SignedBody, Text
from rollwatch.store import overrides

router = APIRouter(prefix="/v1", tags=["overrides"], responses=REFUSALS)


class OverrideBody(SignedBody):
    reason: Text
    hours: float = Field(overrides.USUAL_HOURS, gt=0, le=overrides.MOST_HOURS)
    label_normal: bool = False
    """Also records that the rollback was false. That needs the role `label`."""


class EndingBody(SignedBody):
    remove_label: bool = False
    """Also takes back the normal label that came with it. That needs the role `label`."""


class Overrides(Answer):
    overrides: list[Overruled]


@router.post("/deployments/{id:path}/override", openapi_extra=OverrideBody.described())
def override(id: PathName, caller: Overrider, engine: EngineDep, content: Content) -> Verdict:
    """Lets this deployment and its retry pass, for some hours."""
    body = OverrideBody.parse(content)
    if body.label_normal:
        caller.require("label")
    by = caller.author(body.by)
    overrides.ship(
        engine.database, id, by, body.reason, body.hours, by if body.label_normal else None
    )
    if body.label_normal:
        engine.label(id, by, 0, by)
    return engine.verdict(id)


@router.post("/deployments/{id:path}/end-override", openapi_extra=EndingBody.described())
def end_override(id: PathName, caller: Overrider, engine: EngineDep, content: Content) -> Verdict:
    """Lets the verdicts on this deployment's revision count again."""
    body = EndingBody.parse(content)
    if body.remove_label:
        caller.require("label")
    overrides.end(engine.database, id, caller.author(body.by), body.remove_label)
    return engine.verdict(id)


@router.get("/overrides")
def list_overrides(caller: Reader, engine: EngineDep) -> Overrides:
    """The latest of the audit trail, newest first."""
    return Overrides(
        overrides=[Overruled.of(vars(one)) for one in overrides.trail(engine.database)]
    )
