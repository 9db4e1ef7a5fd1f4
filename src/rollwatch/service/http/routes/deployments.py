"""Opening, feeding, reading, finishing and labelling deployments."""

import time
from functools import partial
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request, Response
from pydantic import Field, TypeAdapter, ValidationError

from rollwatch.admin import memory
from rollwatch.client import WATCH_AGENT
from rollwatch.core.time import iso
from rollwatch.errors import InputError
from rollwatch.service.callers import Caller
from rollwatch.service.deployments.events import Asked
from rollwatch.service.deployments.verdicts import Answer, Verdict
from rollwatch.service.http.auth import SCHEME, Known, Labeler, Scorer, caller_of
from rollwatch.service.http.bodies import series_body
from rollwatch.service.http.dependencies import (
    BareRoute,
    Content,
    EngineDep,
    PathName,
    content_type,
    executors_of,
    payloads_of,
)
from rollwatch.service.http.errors import REFUSALS, describe
from rollwatch.service.http.histories import MSGPACK
from rollwatch.service.http.log_lines import LogsBody, lines_of
from rollwatch.service.http.payloads import ObservationsBody, OpeningBody
from rollwatch.service.http.schemas import Body, Name
from rollwatch.store import deployments, moderation

router = APIRouter(prefix="/v1/deployments", tags=["deployments"], responses=REFUSALS)
_ID: TypeAdapter[str] = TypeAdapter(Name)


class FinishBody(Body):
    outcome: Name | None = None
    """Such as `succeeded` or `rolled_back`."""


class LabelBody(Body):
    labeler: Name
    score: float = Field(ge=-1, le=3, multiple_of=1)
    """-1 unsure, 0 normal, 1 likely normal, 2 likely faulty, 3 faulty."""


class StoredLabel(Answer):
    deployment_id: str
    labeler: str
    score: int
    forgives: list[str]
    """What the labels on it now forgive in later releases, a line for each series."""


class Listed(Verdict):
    services: list[str]
    start: str
    outcome: str | None


class DeploymentList(Answer):
    deployments: list[Listed]


def _question(request: Request, caller: Caller) -> Asked | None:
    """A token that may only read is taken for a dashboard's, which controls nothing."""
    if request.headers.get("user-agent") == WATCH_AGENT:
        return Asked("watch", caller)
    return Asked("api", caller) if caller.may("score") else None


async def observe(request: Request) -> Response:
    """Stores points, in any order, and answers with the verdict that includes them."""
    caller = caller_of(request, "score")
    try:
        id = _ID.validate_python(request.path_params["id"])
    except ValidationError as error:
        raise InputError(describe(error, whole="path.id")) from None
    content = await series_body(request)
    verdict = await executors_of(request).step(id, content, payloads_of(request).points, caller)
    return Response(verdict.model_dump_json(), media_type="application/json")


router.add_api_route(
    "/{id:path}/observations",
    observe,
    methods=["POST"],
    route_class_override=BareRoute,
    response_model=Verdict,
    openapi_extra={
        "security": [{SCHEME: []}],
        "parameters": [{"name": "id", "in": "path", "required": True, "schema": _ID.json_schema()}],
        **ObservationsBody.described(),
    },
)


@router.post("/{id:path}/logs", openapi_extra=LogsBody.described())
async def observe_lines(
    id: PathName, caller: Scorer, engine: EngineDep, request: Request
) -> Verdict:
    """Counts the errors among log lines, and answers with the verdict that includes them."""
    parse = partial(lines_of, payloads_of(request).zone)
    work = partial(engine.observe_lines, id, by=caller)
    return await executors_of(request).in_turn(id, await series_body(request), parse, work)


@router.put("/{id:path}", openapi_extra=OpeningBody.described(MSGPACK))
async def open_deployment(
    id: PathName, caller: Scorer, engine: EngineDep, request: Request
) -> Verdict:
    """Opens a deployment. Repeating this changes nothing."""
    parse = partial(payloads_of(request).opening, id, caller, content_type(request))
    work = partial(engine.open, asked=_question(request, caller))
    return await executors_of(request).opening(partial(series_body, request), parse, work)


@router.get("/{id:path}")
def verdict(id: PathName, caller: Known, engine: EngineDep, request: Request) -> Verdict:
    """The verdict at this moment."""
    return engine.verdict(id, caller, _question(request, caller))


@router.post("/{id:path}/finish", openapi_extra=FinishBody.described())
def finish(id: PathName, caller: Scorer, engine: EngineDep, content: Content) -> Verdict:
    """Closes a deployment, which the next ingest then takes in."""
    return engine.finish(id, FinishBody.parse(content).outcome, caller)


@router.post("/{id:path}/labels", openapi_extra=LabelBody.described())
def label(id: PathName, caller: Labeler, engine: EngineDep, content: Content) -> StoredLabel:
    """Stores a person's score, in place of any that they gave before."""
    body = LabelBody.parse(content)
    if body.labeler != caller.name and body.labeler in engine.settings.service.tokens:
        raise HTTPException(403, f"only the token {body.labeler} may label under that name")
    settler = moderation.in_force(engine.database).settled.get(id)
    if body.labeler == settler and caller.token not in (None, settler):
        raise HTTPException(403, f"the label of {settler} settles this deployment. Reopen it first")
    engine.label(id, body.labeler, int(body.score), caller.name)
    forgives = memory.forgiven_by(engine.database, engine.settings, id, time.time())
    return StoredLabel(
        deployment_id=id, labeler=body.labeler, score=int(body.score), forgives=forgives
    )


@router.get("")
def list_deployments(
    caller: Known,
    engine: EngineDep,
    service: Name | None = None,
    state: deployments.State | None = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
) -> DeploymentList:
    """The deployments in the service's database, newest first. With `score` alone, its own."""
    owner = None if caller.may("read") else caller.name
    found = deployments.listing(
        engine.database, service=service, state=state, opened_by=owner, limit=limit, offset=offset
    )
    return DeploymentList(
        deployments=[
            Listed(
                **dict(engine.present(record)),
                services=list(record.services),
                start=iso(record.start),
                outcome=record.outcome,
            )
            for record in found
        ]
    )
