"""Many deployments' steps in one request, with brief answers."""

import logging
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic_core import to_json

from rollwatch.errors import RollwatchError
from rollwatch.service.deployments.engine import Engine, Sent
from rollwatch.service.deployments.verdicts import Action, Answer, Brief
from rollwatch.service.http.arrays import StepsBody, steps_of
from rollwatch.service.http.auth import SCHEME, caller_of
from rollwatch.service.http.bodies import series_body
from rollwatch.service.http.errors import REFUSALS, status_of
from rollwatch.service.http.executors import Executors
from rollwatch.service.workload import TooHeavyError
from rollwatch.store.deployments import VerdictName

log = logging.getLogger(__name__)
router = APIRouter(tags=["deployments"], responses=REFUSALS)
# Each portion holds its deployments' locks, and others' steps get their turn in between.
PORTION = 32


class BriefVerdict(Answer):
    deployment_id: str
    verdict: VerdictName
    action: Action
    steps: int
    score: float
    reason: str


class RefusedSteps(Answer):
    deployment_id: str
    status: int
    """As its own request would have had."""
    detail: str


class BriefVerdicts(Answer):
    deployments: list[BriefVerdict | RefusedSteps]


def _entry(id: str, said: Brief | Exception) -> dict[str, Any]:
    if isinstance(said, Brief):
        return said._asdict()
    if isinstance(said, RollwatchError):
        return {"deployment_id": id, "status": status_of(said), "detail": str(said)}
    log.error("A step failed", exc_info=said, extra={"deployment_id": id})
    return {"deployment_id": id, "status": 500, "detail": "the service's log has the cause"}


async def _alone(engine: Engine, lanes: Executors, step: Sent) -> Brief | Exception:
    def work(steps: list[Sent]) -> Brief:
        if isinstance(said := engine.observe_many(steps)[0], Exception):
            raise said
        return said

    try:
        return await lanes.in_turn(step.id, b"", lambda _: [step], work)
    except Exception as error:
        return error


async def _observe(engine: Engine, lanes: Executors, steps: list[Sent]) -> list[dict[str, Any]]:
    """Together, but for any that needs a thread for heavier work."""
    results = await lanes.run(b"", lambda _: steps, engine.observe_many)
    return [
        _entry(one.id, await _alone(engine, lanes, one) if type(said) is TooHeavyError else said)
        for one, said in zip(steps, results, strict=True)
    ]


@router.post(
    "/v1/steps",
    response_model=BriefVerdicts,
    openapi_extra={"security": [{SCHEME: []}], **StepsBody.described()},
)
async def observe_many(request: Request) -> Response:
    """Stores steps of many deployments, and answers briefly for each."""
    caller, state = caller_of(request, "score"), request.app.state
    parse = partial(steps_of, state.engine.settings.data.timezone)
    sent = await state.executors.run(await series_body(request), parse, lambda found: found)
    steps = [Sent(id, partial(sent.__getitem__, id), caller) for id in sent]
    entries = []
    for first in range(0, len(steps), PORTION):
        entries += await _observe(state.engine, state.executors, steps[first : first + PORTION])
    return Response(to_json({"deployments": entries}), media_type="application/json")
