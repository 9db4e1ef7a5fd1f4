"""The quality of labels, and withdrawing, restoring and settling them."""

from fastapi import APIRouter, Request
from pydantic import Field

from rollwatch.admin import labels
from rollwatch.core.records import Label
from rollwatch.labels.report import DeploymentLabels, LabelQuality
from rollwatch.service.deployments.verdicts import Answer
from rollwatch.service.http.auth import Labeler, Promoter, Reader
from rollwatch.service.http.dependencies import Content, EngineDep
from rollwatch.service.http.errors import REFUSALS
from rollwatch.service.http.schemas import Name, SignedBody, Text
from rollwatch.service.processes import Job

router = APIRouter(prefix="/v1/labels", tags=["labels"], responses=REFUSALS)


class LabelerBody(SignedBody):
    labeler: Name
    reason: Text


class ReopenBody(SignedBody):
    deployment_id: Name
    reason: Text


class SettleBody(ReopenBody):
    score: float = Field(ge=0, le=3, multiple_of=1)
    """0 normal, 1 likely normal, 2 likely faulty, 3 faulty."""


class LabelChange(Answer):
    result: str
    """What was done, in words."""


class LabelScoring(Answer):
    scoring: bool
    problem: str | None
    """Why the last attempt failed."""


def _job(request: Request) -> Job:
    job: Job = request.app.state.label_scoring
    return job


@router.get("")
def show_labels(caller: Reader, engine: EngineDep, deployment_id: Name) -> DeploymentLabels:
    """One deployment's labels: who gave each and when, and which count."""
    return labels.of_deployment(engine.database, engine.settings, deployment_id)


@router.get("/quality")
def show_label_quality(caller: Reader, engine: EngineDep) -> LabelQuality:
    """How the labelers and the bot's rules fare, and the labels to review."""
    return labels.report(engine.database, engine.settings)


@router.get("/scoring")
def show_label_scoring(caller: Reader, request: Request) -> LabelScoring:
    """Whether this replica is fitting out-of-fold scores."""
    running, problem = _job(request).state()
    return LabelScoring(scoring=running, problem=problem)


@router.post("/scoring")
def score_labels(caller: Labeler, request: Request) -> LabelScoring:
    """Starts to fit the out-of-fold scores that labels are checked against."""
    _job(request).start()
    return show_label_scoring(caller, request)


@router.post("/withdraw", openapi_extra=LabelerBody.described())
def withdraw_labels(caller: Promoter, engine: EngineDep, content: Content) -> LabelChange:
    """Stops counting one labeler's labels, from every source. None is deleted."""
    body = LabelerBody.parse(content)
    said = body.labeler, True, caller.author(body.by), body.reason
    return LabelChange(result=labels.set_withdrawn(engine.database, engine.settings, *said))


@router.post("/restore", openapi_extra=LabelerBody.described())
def restore_labels(caller: Promoter, engine: EngineDep, content: Content) -> LabelChange:
    """Counts a withdrawn labeler's labels again."""
    body = LabelerBody.parse(content)
    said = body.labeler, False, caller.author(body.by), body.reason
    return LabelChange(result=labels.set_withdrawn(engine.database, engine.settings, *said))


@router.post("/settle", openapi_extra=SettleBody.described())
def settle_labels(caller: Promoter, engine: EngineDep, content: Content) -> LabelChange:
    """Gives a label that overrules all others on its deployment."""
    body = SettleBody.parse(content)
    label = Label(body.deployment_id, caller.author(body.by), int(body.score))
    return LabelChange(result=labels.settle(engine.database, engine.settings, label, body.reason))


@router.post("/reopen", openapi_extra=ReopenBody.described())
def reopen_labels(caller: Promoter, engine: EngineDep, content: Content) -> LabelChange:
    """Takes a settlement back."""
    body = ReopenBody.parse(content)
    said = body.deployment_id, caller.author(body.by), body.reason
    return LabelChange(result=labels.reopen(engine.database, engine.settings, *said))
