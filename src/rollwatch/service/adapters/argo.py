"""Argo Rollouts: a `web` measurement, and a notification of how the rollout ended."""

import time
from typing import Literal

from fastapi import APIRouter
from pydantic import BaseModel, ConfigDict

from rollwatch.core.progress import log
from rollwatch.errors import RollwatchError
from rollwatch.service.adapters.attempts import (
    Annotation,
    Attempts,
    KubernetesName,
    OptionalName,
    top_metrics,
)
from rollwatch.service.callers import Caller
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.deployments.events import Asked
from rollwatch.service.deployments.verdicts import Action, Verdict
from rollwatch.service.http.auth import Scorer
from rollwatch.service.http.dependencies import EngineDep
from rollwatch.store.deployments import VerdictName

router = APIRouter(prefix="/argo", tags=["Argo Rollouts"])


class ArgoRollout(BaseModel):
    """A Rollout, and the pod template hash of its new version."""

    model_config = ConfigDict(extra="forbid")

    cluster: OptionalName = ""
    namespace: KubernetesName
    name: KubernetesName
    revision: KubernetesName


class ArgoQuestion(ArgoRollout):
    stable_revision: OptionalName = ""
    service: OptionalName = ""
    expected_change: Annotation = ""
    commit: OptionalName = ""


class ArgoOutcome(ArgoRollout):
    outcome: Literal["succeeded", "rolled_back"]


class ArgoMeasurement(BaseModel):
    """Small, since Argo keeps its text in the AnalysisRun's status. Conditions read `action`."""

    action: Action
    verdict: VerdictName
    reason: str
    deployment_id: str | None = None
    mode: str = "observe"
    score: float | None = None
    threshold: float | None = None
    cause: str | None = None
    top_metrics: list[str] = []
    rule: str | None = None
    explanation: str | None = None
    overridden_by: str | None = None
    link: str | None = None


class ArgoReceipt(BaseModel):
    """The attempt that was closed, if one was under way."""

    deployment_id: str | None


def _attempts(
    engine: Engine,
    caller: Caller,
    rollout: ArgoRollout,
    service: str,
    stable: str,
    expected: str = "",
    commit: str = "",
) -> Attempts:
    pods = {"revision": rollout.revision, "stable_revision": stable}
    place = (rollout.cluster, rollout.namespace, rollout.name)
    return Attempts(
        engine, caller, "argo", *place, rollout.revision, service, pods, expected, commit
    )


def _verdict(attempts: Attempts) -> Verdict:
    engine, latest = attempts.engine, attempts.latest()
    if latest is not None and latest.closed_at is not None and latest.outcome is None:
        # Argo asks again if an answer is lost, and each analysis of a rollout asks for itself.
        just_said = time.time() - latest.closed_at < engine.settings.rollouts.repeat_seconds
        if latest.acted and just_said and (said := engine.verdict(latest.id)).action == "rollback":
            return said
    verdict = attempts.verdict(Asked("argo", attempts.caller))
    if verdict.action == "rollback":
        # Closed at once, so that a retry starts clean even if no notification comes.
        attempts.finish(verdict.deployment_id)
    return verdict


@router.post("/measure")
def measure(question: ArgoQuestion, caller: Scorer, engine: EngineDep) -> ArgoMeasurement:
    """What to do with a rollout. The first call opens its deployment."""
    told = (question.service, question.stable_revision, question.expected_change, question.commit)
    attempts = _attempts(engine, caller, question, *told)
    try:
        verdict = _verdict(attempts)
    except RollwatchError as error:
        log.warning("could not judge %s: %s", attempts.service, error)
        # Answered with 200, since Argo throws away the body of any other status.
        if attempts.only_observed():
            return ArgoMeasurement(action="pass", verdict="waiting", reason=str(error))
        return ArgoMeasurement(action="wait", verdict="waiting", reason=str(error), mode="enforce")
    shown = verdict.model_dump(include=set(ArgoMeasurement.model_fields))
    shown["overridden_by"] = verdict.override and verdict.override.by
    return ArgoMeasurement(**shown, top_metrics=top_metrics(verdict))


@router.post("/outcome")
def report_outcome(report: ArgoOutcome, caller: Scorer, engine: EngineDep) -> ArgoReceipt:
    """Closes the attempt with Argo's outcome. Safe to repeat."""
    attempts = _attempts(engine, caller, report, "", "")
    latest = attempts.latest()
    if latest is None or latest.state == "expired" or latest.outcome is not None:
        return ArgoReceipt(deployment_id=None)
    return ArgoReceipt(deployment_id=attempts.finish(latest.id, report.outcome).deployment_id)
