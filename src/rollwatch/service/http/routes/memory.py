"""The memory of releases: reading it, and striking a release out."""

import time
from typing import Literal

from fastapi import APIRouter

from rollwatch.admin import memory
from rollwatch.service.deployments.verdicts import Answer
from rollwatch.service.http.auth import Labeler, Reader
from rollwatch.service.http.dependencies import Content, EngineDep, PathName
from rollwatch.service.http.errors import REFUSALS
from rollwatch.service.http.schemas import Name, SignedBody, Text

router = APIRouter(prefix="/v1/memory", tags=["memory"], responses=REFUSALS)


class RestoreBody(SignedBody):
    service: Name | None = None
    """Without it, each of the deployment's services."""
    reason: Text = ""


class StrikeBody(RestoreBody):
    reason: Text


class PastRelease(Answer):
    deployment_id: str
    service: str
    start: str
    end: str
    remembered: bool
    """Whether it counts for the service's next rollout."""
    struck: bool
    why: str
    forgives: list[str]
    """What its label forgives, a line for each series."""


class StrikeEvent(Answer):
    at: str
    action: Literal["struck", "restored"]
    deployment_id: str
    by: str
    reason: str


class ServiceMemory(Answer):
    service: str
    habits: list[str]
    """What its good releases usually do, in sentences."""
    releases: list[PastRelease]
    """Newest first."""
    strikes: list[StrikeEvent]
    """The audit trail, newest first."""


class Memory(Answer):
    services: list[ServiceMemory]


class DeploymentMemory(Answer):
    deployment_id: str
    releases: list[PastRelease]
    """One for each of its services."""
    normal_forgives: list[str]
    """What calling it normal forgives, whether anyone has yet or not."""
    normal_label: str
    """The same in a sentence, or why it forgives nothing."""


@router.get("")
def list_memory(caller: Reader, engine: EngineDep, service: Name | None = None) -> Memory:
    """Each service's latest releases, which of them are remembered, and its habits."""
    return Memory(**memory.listing(engine.database, engine.settings, service, time.time()))


@router.get("/{id:path}")
def show_memory(id: PathName, caller: Reader, engine: EngineDep) -> DeploymentMemory:
    """Whether a deployment is remembered, and what a normal label on it would forgive."""
    found = memory.of_deployment(engine.database, engine.settings, id, time.time())
    return DeploymentMemory(**found)


@router.post("/{id:path}/strike", openapi_extra=StrikeBody.described())
def strike(id: PathName, caller: Labeler, engine: EngineDep, content: Content) -> DeploymentMemory:
    """Keeps a release out of the memory, whatever its labels and its outcome."""
    body = StrikeBody.parse(content)
    said = body.service, caller.author(body.by), body.reason
    memory.strike(engine.database, engine.settings, id, *said)
    return show_memory(id, caller, engine)


@router.post("/{id:path}/restore", openapi_extra=RestoreBody.described())
def restore(id: PathName, caller: Labeler, engine: EngineDep, content: Content) -> DeploymentMemory:
    """Takes a strike back."""
    body = RestoreBody.parse(content)
    said = body.service, caller.author(body.by), body.reason
    memory.restore(engine.database, engine.settings, id, *said)
    return show_memory(id, caller, engine)
