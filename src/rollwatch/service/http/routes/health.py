"""Liveness, readiness and metrics. None of them needs a token."""

from contextlib import suppress
from typing import Literal

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import generate_latest

from rollwatch.errors import RollwatchError, UnavailableError
from rollwatch.registry.kinds import KINDS
from rollwatch.service.deployments.verdicts import Answer
from rollwatch.service.http.dependencies import EngineDep
from rollwatch.service.http.errors import REFUSALS
from rollwatch.service.http.routes.models import Serving
from rollwatch.store import deployments

METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
router = APIRouter(tags=["health"], responses={code: REFUSALS[code] for code in (403, 413, 503)})


class Alive(Answer):
    status: Literal["alive"] = "alive"


class Ready(Serving):
    status: Literal["ready"] = "ready"


@router.get("/healthz")
async def alive() -> Alive:
    """Whether the process answers."""
    return Alive()


@router.get("/readyz")
def ready(engine: EngineDep) -> Ready:
    """Whether the database answers, and which versions are served. No champion is needed."""
    try:
        with engine.database.read() as connection:
            deployments.count_open(connection)
    except RollwatchError as error:
        raise UnavailableError("the database cannot be used") from error
    return Ready(**dict(Serving.of(engine)))


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(engine: EngineDep) -> Response:
    """This replica's metrics, for Prometheus."""
    telemetry = engine.telemetry
    with suppress(RollwatchError), engine.database.read() as connection:
        telemetry.open.set(deployments.count_open(connection))
    telemetry.cache_bytes.set(engine.sessions.cache.nbytes)
    telemetry.problems.set(len(engine.models.problems))
    telemetry.serving.clear()
    for kind in KINDS:
        telemetry.serving.labels(kind, engine.models.version(kind) or "none").set(1)
    return Response(generate_latest(telemetry.registry), media_type=METRICS_TYPE)
