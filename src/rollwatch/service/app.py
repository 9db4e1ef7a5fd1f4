"""Builds the web application."""

import time
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing

from fastapi import FastAPI

from rollwatch import __version__
from rollwatch.admin.labels import rescore
from rollwatch.service.adapters import routes as adapters
from rollwatch.service.console import routes as console
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.http.auth import Tokens
from rollwatch.service.http.errors import answer_errors
from rollwatch.service.http.executors import Executors
from rollwatch.service.http.middleware import Guard
from rollwatch.service.http.routes import (
    deployments,
    health,
    labels,
    meanings,
    memory,
    models,
    modes,
    overrides,
    steps,
    timeline,
    watches,
)
from rollwatch.service.processes import Job
from rollwatch.service.runtime.jobs import background_work
from rollwatch.service.watches.watcher import Watcher
from rollwatch.settings import Settings
from rollwatch.settings.following import SettingsFile
from rollwatch.store.database import open_database


@asynccontextmanager
async def _running(app: FastAPI) -> AsyncIterator[None]:
    engine: Engine = app.state.engine
    with ExitStack() as stack:
        stack.enter_context(engine.database)
        stack.callback(engine.pulse.close)
        stack.callback(app.state.label_scoring.close)
        engine.models.start()
        engine.up_since = time.time()
        stack.enter_context(background_work(engine, app.state.watcher, app.state.settings_file))
        app.state.executors = stack.enter_context(closing(Executors(engine)))
        yield


def create_app(
    settings: Settings, loopback_names: bool = False, file: SettingsFile | None = None
) -> FastAPI:
    """Opens the database. Models are loaded, and background work begins, when the app starts.

    With `loopback_names`, a request that names any other host is refused. Changes to the
    `file` that the settings came from are taken up.
    """
    app = FastAPI(
        title="rollwatch",
        summary="Says when to roll back a deployment, and why.",
        version=__version__,
        lifespan=_running,
        # FastAPI's own pages load scripts from the internet.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.tokens = Tokens(settings.service.tokens)
    app.state.engine = engine = Engine(settings, open_database(settings))
    app.state.settings_file = file
    app.state.watcher = Watcher(engine)
    app.state.label_scoring = Job(rescore, lambda: engine.settings)
    app.add_middleware(
        Guard,
        telemetry=engine.telemetry,
        limits=settings.service.limits,
        loopback_names=loopback_names,
    )
    answer_errors(app)
    own = (deployments, overrides, health, modes, meanings, memory, labels, models, watches)
    for routes in (*own, steps, timeline, adapters):
        app.include_router(routes.router)
    console.mount(app)
    return app
