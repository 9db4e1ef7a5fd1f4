"""Flagger's webhooks, one route for each type. Yes is 200, and no is 409 with the reason.

There is no `pre-rollout` or `rollout` hook. Flagger counts their failures towards a rollback, so
an outage of rollwatch would abort every canary. A gate that fails only holds it.
"""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Request
from fastapi.responses import JSONResponse
from fastapi.security.utils import get_authorization_scheme_param
from pydantic import BaseModel, Field

from rollwatch.core.progress import log
from rollwatch.errors import RollwatchError
from rollwatch.service.adapters.attempts import (
    Annotation,
    Attempts,
    KubernetesName,
    OptionalName,
    top_metrics,
)
from rollwatch.service.deployments.events import Asked
from rollwatch.service.deployments.verdicts import Action, Verdict
from rollwatch.service.http.auth import noted
from rollwatch.service.http.dependencies import EngineDep
from rollwatch.store.overrides import NAMED_REVISION

YES, NO = 200, 409
PROMOTING = ("Promoting", "Finalising")
OUTCOMES = {"Succeeded": "succeeded", "Failed": "rolled_back"}
# Flagger's events for a new run, and for each turn in which the canary has no traffic yet.
NEW_RUN, NO_TRAFFIC_YET = "New revision detected", "Starting canary analysis"
# What Flagger hears where a hook's yes or no cannot carry the action.
Hears = dict[Action, Action | None]
AT_A_GATE: Hears = {"rollback": "wait"}
AT_THE_FIRST_GATE: Hears = dict.fromkeys(("wait", "pause", "rollback"), "pass")
AT_THE_ROLLBACK_HOOK: Hears = dict.fromkeys(("pass", "wait", "pause"))


class FlaggerMetadata(BaseModel):
    """What the Canary puts under the hook's `metadata`. Flagger cannot send a header."""

    token: str = Field(default="", repr=False)
    cluster: OptionalName = ""
    service: OptionalName = ""
    workload: OptionalName = ""
    revision: KubernetesName | None = None
    """Names the version in place of Flagger's checksum, which a restart of the pods changes."""
    expected_change: Annotation = ""
    commit: OptionalName = ""
    strategy: Literal["weights", "iterations"] = "weights"
    event_message: str = Field(default="", alias="eventMessage")


class FlaggerCall(BaseModel):
    name: KubernetesName
    namespace: KubernetesName
    checksum: KubernetesName = "no-checksum"
    phase: str = ""
    metadata: FlaggerMetadata | None = None


class FlaggerAnswer(BaseModel):
    detail: str


def _attempts(call: FlaggerCall, request: Request, engine: EngineDep) -> Attempts:
    given = call.metadata or FlaggerMetadata()
    _, bearer = get_authorization_scheme_param(request.headers.get("Authorization"))
    caller = noted(request, request.app.state.tokens.caller(given.token or bearer or None, "score"))
    place = (given.cluster, call.namespace, call.name)
    pods = {"workload": given.workload, NAMED_REVISION: given.revision or ""}
    revision = given.revision or call.checksum
    told = (given.expected_change, given.commit)
    return Attempts(engine, caller, "flagger", *place, revision, given.service, pods, *told)


Canary = Annotated[Attempts, Depends(_attempts)]
ANSWERS: dict[int | str, dict[str, Any]] = {
    YES: {"model": FlaggerAnswer, "description": "Yes"},
    NO: {"model": FlaggerAnswer, "description": "No, and why"},
}
router = APIRouter(prefix="/flagger", tags=["Flagger"], responses=ANSWERS)


def _answer(yes: bool, detail: str) -> JSONResponse:
    return JSONResponse({"detail": detail}, YES if yes else NO)


def _summary(verdict: Verdict) -> str:
    parts = [f"{verdict.deployment_id}: {verdict.verdict}", verdict.reason]
    if metrics := top_metrics(verdict):
        parts.append(f"metrics: {', '.join(metrics)}")
    if verdict.rule:
        parts.append(f"rule: {verdict.rule}")
    if verdict.override:
        parts.append(f"shipped anyway by {verdict.override.by}")
    parts += filter(None, [verdict.link])
    return "; ".join(part if part == verdict.link else part.rstrip(".") for part in parts)


def _gate(canary: Attempts, may_be_first: bool) -> JSONResponse:
    try:
        # The first increase comes before any traffic, so waiting for data there would never end.
        first = may_be_first and canary.current() is None
        if first and not canary.only_observed() and (poller := canary.engine.poller):
            poller.source.ping()
        hears = AT_THE_FIRST_GATE if first else AT_A_GATE
        verdict = canary.verdict(Asked("flagger", canary.caller, hears))
    except RollwatchError as error:
        log.warning("could not judge %s: %s", canary.service, error)
        return _answer(canary.only_observed(), str(error))
    return _answer(first or verdict.action == "pass", _summary(verdict))


@router.post("/confirm-traffic-increase")
def confirm_traffic_increase(canary: Canary) -> JSONResponse:
    """Opens the deployment and lets the first traffic in. Later, yes while it is sound."""
    return _gate(canary, may_be_first=True)


@router.post("/confirm-promotion")
def confirm_promotion(canary: Canary) -> JSONResponse:
    """Yes if the canary may be promoted."""
    return _gate(canary, may_be_first=False)


@router.post("/rollback")
def rollback(canary: Canary) -> JSONResponse:
    """Yes makes Flagger roll back at once."""
    current = canary.current()
    if current is None:
        return _answer(False, "no attempt is under way")
    asked = Asked("flagger", canary.caller, AT_THE_ROLLBACK_HOOK)
    verdict = canary.engine.verdict(current.id, asked=asked)
    return _answer(verdict.action == "rollback", _summary(verdict))


@router.post("/event")
def event(call: FlaggerCall, canary: Canary) -> JSONResponse:
    """Starts afresh when Flagger does, in case its last outcome or our first answer was lost."""
    given = call.metadata or FlaggerMetadata()
    # With one iteration, each refused promotion sets Flagger back to before its first.
    set_back = call.phase == "WaitingPromotion" and given.event_message.startswith(NO_TRAFFIC_YET)
    if given.event_message.startswith((NEW_RUN, NO_TRAFFIC_YET)) and not set_back:
        canary.abandon()
    # From here on Flagger takes the canary's traffic away, which must not read as a hang.
    if call.phase in PROMOTING and (current := canary.current()):
        canary.finish(current.id)
    # Blue/green and A/B runs never ask for an increase, which is what opens the others.
    if given.strategy == "iterations" and given.event_message.startswith(NO_TRAFFIC_YET):
        return _answer(True, _summary(canary.verdict(None)))
    return _answer(True, "noted")


@router.post("/post-rollout")
def post_rollout(call: FlaggerCall, canary: Canary) -> JSONResponse:
    """Closes the attempt. After a rollback by rollwatch, the answer is no, with the evidence.

    That changes nothing, and is the one way to get text into the Canary's events.
    """
    current = canary.latest()
    if current is None or current.state == "expired" or current.outcome is not None:
        return _answer(True, "no attempt is under way")
    verdict = canary.finish(current.id, OUTCOMES.get(call.phase, "unknown"))
    return _answer(not (current.told == "rollback" and call.phase == "Failed"), _summary(verdict))
