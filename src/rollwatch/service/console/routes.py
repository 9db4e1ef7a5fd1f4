"""The console as an application of its own, mounted in the service's."""

import importlib.util
from pathlib import Path

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, RedirectResponse
from fastapi.routing import APIRoute
from fastapi.staticfiles import StaticFiles
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.middleware.gzip import GZipMiddleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rollwatch.core import links
from rollwatch.errors import RollwatchError
from rollwatch.service.console import access
from rollwatch.service.console.context import Stores, Visit, render, stores_of
from rollwatch.service.console.pages import (
    controls,
    data,
    decisions,
    deployment,
    label_quality,
    labelling,
    lists,
    login,
    marks,
    meanings,
    memory,
    models,
    overview,
    pipeline,
    sample,
    service,
)
from rollwatch.service.console.preload import warming
from rollwatch.service.console.unsent import Unsent
from rollwatch.service.http.errors import describe, status_of

CHART_SCRIPTS = ("bokeh.min.js", "bokeh-api.min.js")
HEADERS = {
    # Bokeh writes <style> elements. Scripts, and style attributes, are never inline.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
        "style-src-attr 'none'; img-src 'self' data:; connect-src 'self'; form-action 'self'; "
        "base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    # Back shows a stored page without asking, and so even after a logout.
    "Cache-Control": "no-store",
}


def _with_headers(app: ASGIApp) -> ASGIApp:
    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                if "etag" in headers:
                    headers.setdefault("Cache-Control", "private, no-cache")
                for name, value in HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        await app(scope, receive, send_with_headers)

    return guarded


def _chart_script(name: str) -> Response:
    """Found without importing Bokeh, which would add a second to every start."""
    package = importlib.util.find_spec("bokeh")
    if name not in CHART_SCRIPTS or package is None or package.origin is None:
        raise HTTPException(404)
    script = Path(package.origin).parent / "server" / "static" / "js" / name
    return FileResponse(script, headers={"Cache-Control": "private, max-age=3600"})


async def _error_page(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        status, message = error.status_code, error.detail
    elif isinstance(error, RequestValidationError):
        status, message = 422, describe(error).removeprefix("body.").removeprefix("query.")
    else:
        status, message = status_of(error), str(error)
    # A body that could not be read is itself the error.
    form = await Unsent.sent_to(request.url.path, request) if status not in (400, 413) else None
    typed = form.typed if form else ()
    return render(request, "error.html", status, code=status, message=message, typed=typed)


async def _stale_form(request: Request, error: Exception) -> Response:
    assert isinstance(error, access.StaleFormError)
    form = await Unsent.sent_to(request.url.path, request)
    assert form is not None
    return form.page(Visit(request, stores_of(request), error.caller), 403)


def _to_login(request: Request, error: Exception) -> Response:
    if request.method == "POST":
        # With 307 the browser sends the form there too.
        return RedirectResponse(links.path("login/unsent", action=request.url.path), 307)
    wanted = f"{request.url.path}?{request.url.query}"
    return RedirectResponse(links.path("login", next=wanted), 303)


def _to_first_page() -> Response:
    return RedirectResponse(links.path())


def _forms_of(router: APIRouter) -> dict[str, str]:
    """By its address, what each form does, which is the name of its route."""
    routes = (one for one in router.routes if isinstance(one, APIRoute))
    return {one.path: one.name for one in routes if "POST" in (one.methods or ())}


def mount(app: FastAPI) -> None:
    """Serves the console under /console, and sends / there."""
    console = FastAPI(openapi_url=None)
    stores = Stores(app.state.engine, app.state.tokens, app.state.label_scoring)
    console.state.stores, console.state.forms = stores, {}
    pages = (lists, overview, deployment, controls, sample, labelling, service, models, pipeline)
    for page in (*pages, data, decisions, label_quality, marks, meanings, memory, login):
        console.include_router(page.router)
        console.state.forms |= {} if page is login else _forms_of(page.router)
    console.add_api_route("/charts/{name}", _chart_script)
    console.mount("/static", StaticFiles(packages=[(__package__, "static")]))
    for kind in (HTTPException, RequestValidationError, RollwatchError):
        console.add_exception_handler(kind, _error_page)
    console.add_exception_handler(access.LoginNeededError, _to_login)
    console.add_exception_handler(access.StaleFormError, _stale_form)
    console.add_middleware(GZipMiddleware, compresslevel=1)
    console.add_middleware(_with_headers)
    app.mount(links.ROOT, console, name="console")
    # A mounted application is never started, but an included router is.
    entrance = APIRouter(lifespan=lambda _: warming(stores), include_in_schema=False)
    for address in ("/", links.ROOT):
        entrance.add_api_route(address, _to_first_page)
    app.include_router(entrance)
