"""What routes ask FastAPI for."""

from collections.abc import Callable
from typing import Annotated, Any

from fastapi import Depends, Path, Request
from fastapi.routing import APIRoute

from rollwatch.service.deployments.engine import Engine
from rollwatch.service.deployments.opening import LONGEST_NAME
from rollwatch.service.http.executors import Executors
from rollwatch.service.http.payloads import Payloads
from rollwatch.service.http.schemas import PRINTABLE
from rollwatch.service.watches.watcher import Watcher


class BareRoute(APIRoute):
    """For a busy endpoint that takes the request and gives the response, with no dependency."""

    def get_route_handler(self) -> Callable[[Request], Any]:
        return self.endpoint


async def _engine(request: Request) -> Engine:
    engine: Engine = request.app.state.engine
    return engine


def executors_of(request: Request) -> Executors:
    lanes: Executors = request.app.state.executors
    return lanes


def payloads_of(request: Request) -> Payloads:
    settings = request.app.state.engine.settings
    return Payloads(settings.data.timezone, settings.service.limits)


def content_type(request: Request) -> dict[str, str]:
    """The one header that a parser needs."""
    return {"content-type": request.headers.get("content-type", "")}


async def _watcher(request: Request) -> Watcher:
    watcher: Watcher = request.app.state.watcher
    return watcher


async def _content(request: Request) -> bytes:
    return await request.body()


EngineDep = Annotated[Engine, Depends(_engine)]
WatcherDep = Annotated[Watcher, Depends(_watcher)]
Content = Annotated[bytes, Depends(_content)]
"""The unparsed body. List it after the caller, so that strangers' bodies are never read."""
PathName = Annotated[str, Path(min_length=1, max_length=LONGEST_NAME, pattern=PRINTABLE)]
