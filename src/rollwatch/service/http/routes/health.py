"""Liveness, readiness and metrics. None of them needs a token."""

import time
from contextlib import suppress
from typing import Literal

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import generate_latest

from rollwatch.core.derived import DERIVED
from rollwatch.errors import RollwatchError, UnavailableError
from rollwatch.registry.kinds import KINDS
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.deployments.verdicts import Answer, SettingsState
from rollwatch.service.http.dependencies import EngineDep, executors_of
from rollwatch.service.http.errors import REFUSALS
from rollwatch.service.http.routes.models import Serving
from rollwatch.store import deployments, runs

METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
router = APIRouter(tags=["health"], responses={code: REFUSALS[code] for code in (403, 413, 503)})


class Alive(Answer):
    status: Literal["alive"] = "alive"


class Ready(Serving):
    status: Literal["ready"] = "ready"
    settings: SettingsState


@router.get("/healthz")
async def alive() -> Alive:
    """Whether the process answers."""
    return Alive()


@router.get("/readyz")
async def ready(engine: EngineDep) -> Ready:
    """Whether the database answers and has room, and which versions are served."""
    if engine.pulse.problem or engine.pulse.is_silent:
        raise UnavailableError("the database cannot be used")
    return Ready(**dict(Serving.of(engine)), settings=engine.settings_state)


def _measure_ages(engine: Engine) -> None:
    """What has never happened, or cannot be read, has no series: an age of 0 would look well."""
    telemetry, now = engine.telemetry, time.time()
    telemetry.ingest_age.clear()
    telemetry.champion_age.clear()
    for step in ("ingest", "snapshot"):
        if last := runs.last_started(engine.database, step, "done"):
            telemetry.ingest_age.labels(step).set(now - last)
    for kind in KINDS:
        if champion := engine.registry.champion(kind):
            telemetry.champion_age.labels(kind).set(now - champion.created_at)


def _measure(engine: Engine) -> Response:
    telemetry = engine.telemetry
    if not (engine.pulse.problem or engine.pulse.is_silent):
        with suppress(RollwatchError), engine.database.read() as connection:
            telemetry.open.set(deployments.count_open(connection))
        with suppress(RollwatchError):
            _measure_ages(engine)
    telemetry.cache_bytes.set(engine.sessions.cache.nbytes + DERIVED.nbytes)
    telemetry.problems.set(len(engine.models.problems))
    telemetry.bad_settings.set(engine.settings_state.problem is not None)
    telemetry.restart.set(len(engine.settings_state.needs_restart))
    telemetry.serving.clear()
    for kind in KINDS:
        telemetry.serving.labels(kind, engine.models.version(kind) or "none").set(1)
    return Response(generate_latest(telemetry.registry), media_type=METRICS_TYPE)


@router.get("/metrics", response_class=PlainTextResponse)
async def metrics(engine: EngineDep, request: Request) -> Response:
    """This replica's metrics, for Prometheus."""
    return await executors_of(request).probe(lambda: _measure(engine))
