"""Kayenta's remote judge, for Spinnaker: its routes, and what modes and overrides make of a score.

Spinnaker acts on the overall score alone, so a canary that may not be stopped gets 100.
"""

import logging
import re
import time
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Depends, Request

from rollwatch.errors import InputError
from rollwatch.service import workload
from rollwatch.service.adapters.kayenta_forms import JudgeRequest, JudgeResult, Score
from rollwatch.service.adapters.kayenta_judge import judged
from rollwatch.service.deployments.admission import enter
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.deployments.events import Asked
from rollwatch.service.deployments.opening import Opening
from rollwatch.service.http.auth import Caller, Scorer
from rollwatch.service.http.bodies import series_body
from rollwatch.service.http.dependencies import EngineDep, executors_of
from rollwatch.store import timeline
from rollwatch.store.deployments import Record

log = logging.getLogger(__name__)
router = APIRouter(prefix="/kayenta", tags=["Kayenta"])
LONGEST_PART, LONGEST_REASON = 100, 2000


def _part(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9,_-]+", "-", name)[:LONGEST_PART] or "canary"


def _record(asked: JudgeRequest, score: Score, step_seconds: int) -> Record:
    """A canary that did not pass, as a closed deployment with no points, which can be overridden.

    Kayenta names no revision, so the canaries of one config count as attempts at one. The
    intervals of a growing analysis share their start, and so their row.
    """
    config, now = asked.canary_config, time.time()
    spans = (pair.scopes.get("experiment") for pair in asked.metric_set_pair_list)
    start = min((one.start_time_millis // 1000 for one in spans if one), default=0) or int(now)
    group = f"kayenta/{_part(','.join(config.services))}/{_part(config.name or '')}"
    when = time.strftime("%Y%m%dT%H%M%S", time.gmtime(start))
    id = f"{group}/{when}.{score.classification.lower()}"
    opening = Opening(id, config.services, start, step_seconds, origin="kayenta", group=group)
    failed = score.classification == "Fail"
    closed = {
        "state": "finished",
        "verdict": "rollback" if failed else "waiting",
        "score": float(failed),
        "reason": score.classification_reason.replace("\0", "")[:LONGEST_REASON],
        "has_history": False,
        "closed_at": now,
        "pruned_at": now,
    }
    return opening.record(now).changed(closed)


def _keep(engine: Engine, caller: Caller, record: Record) -> str | None:
    """Stores the record and the answer, and says why its canary may not be stopped, if so."""
    with engine.database.write() as connection:
        if enter(engine.database, connection, record, None):
            found = {"verdict": record.verdict, "reason": record.reason}
            entry = timeline.Entry(record.opened_at, "verdict", None, found)
            timeline.add(connection, [(record.id, entry)])
    said = engine.verdict(record.id, asked=Asked("kayenta", caller, {"pause": "wait"}))
    if said.mode == "observe":
        return "rollwatch only observes it"
    given = said.override
    return f"{given.by} overrode the verdict ({given.reason})" if given else None


def _answer(engine: Engine, caller: Caller, asked: JudgeRequest) -> JudgeResult:
    refusal = None
    try:
        result = workload.in_turn(lambda: judged(asked, engine.settings))
    except InputError as error:
        # Spinnaker fails a canary whose judge refuses it.
        refusal, why = error, f"It cannot be judged: {error}"
        unjudged = Score(score=0, classification="Nodata", classification_reason=why)
        result = JudgeResult(score=unjudged, group_scores=[], results=[])
    if (score := result.score).classification == "Pass":
        return result
    record = _record(asked, score, engine.settings.source.step_seconds)
    exemption, reason = _keep(engine, caller, record), score.classification_reason.removesuffix(".")
    about = {"deployment_id": record.id, "token": caller.name, "reason": reason}
    log.warning("Canary not passed by the judge", extra=about | {"exemption": exemption})
    if exemption:
        said = f"{score.classification}, with a score of {score.score:g}"
        reason = f"It passes because {exemption}. Otherwise it would be {said}: {reason}."
        result.score = Score(score=100, classification="Pass", classification_reason=reason)
        return result
    advice = f"{reason}. To ship it anyway: rollwatch override {record.id} --reason TEXT"
    if refusal:
        raise InputError(advice) from refusal
    score.classification_reason = advice
    return result


@router.post("/judge", openapi_extra=JudgeRequest.described())
async def judge(caller: Scorer, engine: EngineDep, request: Request) -> JudgeResult:
    """A canary's verdict, and a result for each of its metrics."""
    content, answer = await series_body(request), partial(_answer, engine, caller)
    return await executors_of(request).run(content, JudgeRequest.parse, answer)


async def _holder(request: Request, token: str) -> Caller:
    caller: Caller = request.app.state.tokens.caller(token, "score")
    return caller


@router.post("/{token}/judge", openapi_extra=JudgeRequest.described())
async def judge_with_token(
    caller: Annotated[Caller, Depends(_holder)], engine: EngineDep, request: Request
) -> JudgeResult:
    """The same, with the token in the address, since Kayenta sends no credentials."""
    return await judge(caller, engine, request)
