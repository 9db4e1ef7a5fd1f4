"""What a console route is handed: who is asking, the stores, and ways to answer."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Form, HTTPException, Query, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from rollwatch.meaning.coverage import Coverage
from rollwatch.service.callers import Caller
from rollwatch.service.console import access, jobs
from rollwatch.service.console.catalog import Catalog
from rollwatch.service.console.coverages import Coverages
from rollwatch.service.console.rendering import templates
from rollwatch.service.console.replays import Replays
from rollwatch.service.console.timelines import Timelines
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.http.auth import Tokens
from rollwatch.service.http.schemas import PRINTABLE
from rollwatch.service.processes import Job
from rollwatch.settings.service import Role

NAME_SECONDS = 365 * 86_400
NOTE_SECONDS = 30
LONGEST_NOTE = 300
LAST_SECOND = 2**37
SHOWN_ONCE = (access.NOTE, access.WARNING)

Named = Annotated[str, Query(min_length=1, pattern=r"^[^\x00]*$")]
Moment = Annotated[int | None, Query(ge=0, le=LAST_SECOND)]
From = Annotated[int, Query(alias="from", ge=0, le=LAST_SECOND)]
To = Annotated[int, Query(ge=0, le=LAST_SECOND)]
Page = Annotated[int, Query(ge=1)]
Subject = Annotated[str, Form(min_length=1, pattern=r"^[^\x00]*$")]
Signature = Annotated[str, Form(max_length=100, pattern=PRINTABLE)]
Comment = Annotated[str, Form(max_length=2000, pattern=PRINTABLE)]


def paged(count: int, size: int, wanted: int) -> tuple[slice, int, int]:
    """The rows to show, their page, and how many pages there are. Past the end comes the last."""
    pages = max(-(-count // size), 1)
    page = min(wanted, pages)
    return slice((page - 1) * size, page * size), page, pages


class Stores:
    """The console's views of one engine."""

    def __init__(self, engine: Engine, tokens: Tokens, label_scoring: Job) -> None:
        self.engine, self.tokens, self.label_scoring = engine, tokens, label_scoring
        self.catalog = Catalog(engine)
        self.replays = Replays(engine)
        self.timelines = Timelines(engine)
        self.coverages = Coverages(engine)
        self.backtests = Job(jobs.backtest, lambda: engine.settings)
        self.reviews = Job(jobs.review_again, lambda: engine.settings)


def stores_of(request: Request) -> Stores:
    stores: Stores = request.app.state.stores
    return stores


def render(request: Request, template: str, status: int = 200, **context: Any) -> Response:
    # A page that updates itself must not use up a note that is meant for the next one.
    updating = "x-rollwatch-refresh" in request.headers
    note, warning = ("" if updating else access.cookie(request, one) for one in SHOWN_ONCE)
    visit: Visit | None = context.get("visit")
    proof = access.form_proof(request, stores_of(request).tokens, visit.caller if visit else None)
    shared = {"visit": None, "proof": proof, "note": note, "warning": warning}
    response = HTMLResponse(templates().get_template(template).render(shared | context), status)
    if not access.cookie(request, access.BROWSER):
        access.set_cookie(request, response, access.BROWSER, access.browser_secret(request))
    for name, text in zip(SHOWN_ONCE, (note, warning), strict=True):
        if text:
            access.set_cookie(request, response, name, "", 0)
    return response


@dataclass(frozen=True)
class Visit:
    request: Request
    stores: Stores
    caller: Caller

    @property
    def engine(self) -> Engine:
        return self.stores.engine

    @property
    def name(self) -> str:
        """Their token's name. With no tokens, the one that they last typed, if any."""
        typed = access.cookie(self.request, access.NAME)
        return self.caller.name if self.stores.tokens.required else typed

    def labeler(self, typed: str | None = None) -> str:
        """Whose label it is. People who give no name are told apart by their browsers."""
        name = self.name if typed is None or self.stores.tokens.required else typed.strip()
        browser = hashlib.sha256(access.browser_secret(self.request).encode(errors="replace"))
        return name or f"{self.caller.name}-{browser.hexdigest()[:6]}"

    @property
    def address(self) -> str:
        url = self.request.url
        return f"{url.path}?{url.query}" if url.query else url.path

    def coverages(self, services: Iterable[str]) -> Mapping[str, Coverage]:
        lake = self.stores.catalog.lake()
        return self.stores.coverages.of(services, self.stores.catalog.entries(lake), lake)

    def author(self, typed: str) -> str:
        return self.caller.author(typed.strip())

    def page(self, template: str, **context: Any) -> Response:
        return render(self.request, template, visit=self, **context)

    def done(self, address: str, note: str, typed_name: str = "", warning: str = "") -> Response:
        """Answers a form: goes on to a page, which shows the note once."""
        response = RedirectResponse(access.own_page(address), 303)
        access.set_cookie(self.request, response, access.NOTE, note[:LONGEST_NOTE], NOTE_SECONDS)
        if warning:
            shown = warning[:LONGEST_NOTE]
            access.set_cookie(self.request, response, access.WARNING, shown, NOTE_SECONDS)
        if typed_name.strip():
            access.set_cookie(self.request, response, access.NAME, typed_name.strip(), NAME_SECONDS)
        return response


def _visit(request: Request) -> Visit:
    stores = stores_of(request)
    caller = access.caller_of(request, stores.tokens, stores.engine.database)
    if caller is None:
        raise access.LoginNeededError
    return Visit(request, stores, caller)


Viewer = Annotated[Visit, Depends(_visit)]


def _holder_of(role: Role) -> Any:
    async def check(visit: Viewer, proof: Annotated[str, Form()] = "") -> Visit:
        if not access.is_proven(visit.request, visit.stores.tokens, visit.caller, proof):
            raise access.StaleFormError(visit.caller)
        if not visit.caller.may(role):
            raise HTTPException(403, f"The token {visit.caller.name} lacks the role {role}.")
        return visit

    return Depends(check)


Labeler = Annotated[Visit, _holder_of("label")]
Scorer = Annotated[Visit, _holder_of("score")]
Overrider = Annotated[Visit, _holder_of("override")]
Promoter = Annotated[Visit, _holder_of("promote")]
