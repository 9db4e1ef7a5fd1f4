"""The registry's versions, decisions on them, and what this replica serves."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Path
from pydantic import Field

from rollwatch.admin.names import check_services
from rollwatch.errors import ConflictError, FormatError
from rollwatch.registry.kinds import Kind
from rollwatch.registry.records import Status, Version
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.deployments.verdicts import Answer
from rollwatch.service.http.auth import Promoter, Reader
from rollwatch.service.http.dependencies import Content, EngineDep
from rollwatch.service.http.errors import REFUSALS
from rollwatch.service.http.schemas import SignedBody, Text
from rollwatch.store import shadow

router = APIRouter(prefix="/v1/models", tags=["models"], responses=REFUSALS)
Number = Annotated[int, Path(ge=1, lt=2**31)]


class DecisionBody(SignedBody):
    reason: Text = Field(min_length=1)
    """For the audit trail."""
    seen: int | None = Field(None, ge=0, lt=2**31)
    """The version's `seen` when you looked at it. Any change since then refuses the decision."""


class PromotionBody(DecisionBody):
    force: bool = False
    """Promote it though the gates refused it, or it was reviewed against another champion."""


class RevertBody(DecisionBody):
    champion: int | None = Field(None, ge=1, lt=2**31)
    """Revert only while this version is the champion, which makes the request safe to repeat."""
    to: Literal["built-in"] | None = None
    """Go straight to the built-in judge, or to no detector."""


class TrialBody(DecisionBody):
    share: float = Field(ge=0, le=1)
    """The share of new rollouts that the challenger judges. 0 ends the trial."""
    services: list[Text] = Field([], max_length=1000)
    """Only rollouts of these services, in which `*` matches any text."""


class ModelVersion(Answer):
    kind: Kind
    version: int
    name: str
    status: Status
    data_version: str | None
    provisional: bool
    created_at: str
    metrics: dict[str, float | None]
    review: dict[str, Any] | None
    trial: dict[str, Any] | None
    seen: int
    """Names this state of the version, for a decision on it."""


class VersionDetails(ModelVersion):
    report: str
    brief: dict[str, Any]
    history: list[dict[str, Any]]
    shadow: list[dict[str, Any]]
    paragraphs: list[str]
    tables: list[dict[str, Any]]
    """Each has a `title`, a `header` and `rows`."""


class Events(Answer):
    events: list[dict[str, Any]]


class VersionList(Answer):
    versions: list[ModelVersion]


class Serving(Answer):
    model_version: str | None
    """What judges new deployments. Null is the built-in judge."""
    detector_version: str | None
    problems: list[str]
    """Why a champion is not what is served."""

    @classmethod
    def of(cls, engine: Engine) -> "Serving":
        models = engine.models
        return cls(
            model_version=models.version("model"),
            detector_version=models.version("detector"),
            problems=models.problems,
        )


def _shown(engine: Engine, version: Version) -> ModelVersion:
    version, seen = engine.registry.view(version.number, version.kind)
    return ModelVersion(**version.to_json(), seen=seen)


@router.get("")
def list_versions(caller: Reader, engine: EngineDep, kind: Kind = "model") -> VersionList:
    """Every registered version with its review, oldest first."""
    return VersionList(versions=[_shown(engine, one) for one in engine.registry.versions(kind)])


@router.get("/serving")
def serving(caller: Reader, engine: EngineDep) -> Serving:
    """The versions that the answering replica serves."""
    return Serving.of(engine)


@router.get("/history")
def list_events(caller: Reader, engine: EngineDep) -> Events:
    """Who decided what, and why, oldest first."""
    return Events(events=[event.to_json() for event in engine.registry.events()])


@router.get("/{kind}/{version}")
def show_version(kind: Kind, version: str, caller: Reader, engine: EngineDep) -> VersionDetails:
    """A version, by its number or as `champion` or `challenger`, with its review in words."""
    from rollwatch.registry.describe import details

    return VersionDetails(**details(engine.registry, engine.registry.find(version, kind)))


@router.get("/model/{version}/shadow")
def shadow_results(version: Number, caller: Reader, engine: EngineDep) -> shadow.Comparison:
    """Where a challenger disagreed with the served version on live deployments."""
    return shadow.comparison(engine.database, str(engine.registry.find(version, "model").number))


@router.post("/{kind}/{version}/promote", openapi_extra=PromotionBody.described())
def promote(
    kind: Kind, version: Number, caller: Promoter, engine: EngineDep, content: Content
) -> ModelVersion:
    """Makes a version the champion, if the one that it was reviewed against still is."""
    body, registry = PromotionBody.parse(content), engine.registry
    review, champion = engine.registry.find(version, kind).review, registry.champion(kind)
    against = champion.number if champion else None
    if review is not None and not body.force:
        against = review.champion
    try:
        promoted = registry.promote(
            version,
            against=against,
            by=caller.author(body.by),
            why=body.reason,
            kind=kind,
            force=body.force,
            seen=body.seen,
        )
    except FormatError as error:
        raise ConflictError(str(error)) from error
    engine.models.refresh()
    return _shown(engine, promoted)


@router.post("/{kind}/{version}/reject", openapi_extra=DecisionBody.described())
def reject(
    kind: Kind, version: Number, caller: Promoter, engine: EngineDep, content: Content
) -> ModelVersion:
    """Ends a version's review without promoting it."""
    body = DecisionBody.parse(content)
    rejected = engine.registry.reject(
        version, by=caller.author(body.by), why=body.reason, kind=kind, seen=body.seen
    )
    engine.models.refresh()
    return _shown(engine, rejected)


@router.post("/model/{version}/trial", openapi_extra=TrialBody.described())
def set_trial(
    version: Number, caller: Promoter, engine: EngineDep, content: Content
) -> ModelVersion:
    """Has the challenger judge some of the new rollouts, in the champion's place."""
    body = TrialBody.parse(content)
    check_services(engine.settings, engine.database, body.services if body.share else ())
    try:
        tried = engine.registry.set_trial(
            version,
            body.share,
            body.services,
            by=caller.author(body.by),
            why=body.reason,
            seen=body.seen,
        )
    except FormatError as error:
        raise ConflictError(str(error)) from error
    engine.models.refresh()
    return _shown(engine, tried)


@router.post("/{kind}/revert", openapi_extra=RevertBody.described())
def revert(kind: Kind, caller: Promoter, engine: EngineDep, content: Content) -> ModelVersion:
    """Restores the previous champion, and answers with it."""
    body = RevertBody.parse(content)
    try:
        restored = engine.registry.revert(
            by=caller.author(body.by),
            why=body.reason,
            kind=kind,
            champion=body.champion,
            to_built_in=bool(body.to),
            seen=body.seen,
        )
    except FormatError as error:
        raise ConflictError(str(error)) from error
    engine.models.refresh()
    return _shown(engine, restored)
