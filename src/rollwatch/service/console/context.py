"""What a console route is handed: who is asking, the stores, and ways to answer."""

from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Form, HTTPException, Query, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from rollwatch.service.console import access
from rollwatch.service.console.catalog import Catalog
from rollwatch.service.console.rendering import templates
from rollwatch.service.console.replays import Replays
from rollwatch.service.console.timelines import Timelines
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.http.auth import Caller, Tokens
from rollwatch.service.http.schemas import PRINTABLE
from rollwatch.settings.service import Role

NAME_SECONDS = 365 * 86_400
NOTE_SECONDS = 30
LONGEST_NOTE = 300
LAST_SECOND = 2**37

Named = Annotated[str, Query(min_length=1, pattern=r"^[^\x00]*$")]
Moment = Annotated[int | None, Query(ge=0, le=LAST_SECOND)]
From = Annotated[int, Query(alias="from", ge=0, le=LAST_SECOND)]
To = Annotated[int, Query(ge=0, le=LAST_SECOND)]
Page = Annotated[int, Query(ge=1)]
Subject = Annotated[str, Form(min_length=1, pattern=r"^[^\x00]*$")]
Signature = Annotated[str, Form(max_length=100, pattern=PRINTABLE)]
Comment = Annotated[str, Form(max_length=2000, pattern=PRINTABLE)]


class Stores:
    """The console's views of one engine."""

    def __init__(self, engine: Engine, tokens: Tokens) -> None:
        self.engine, self.tokens = engine, tokens
        self.catalog = Catalog(engine)
        self.replays = Replays(engine)
        self.timelines = Timelines(engine)


def stores_of(request: Request) -> Stores:
    stores: Stores = request.app.state.stores
    return stores


def render(request: Request, template: str, status: int = 200, **context: Any) -> Response:
    note = access.cookie(request, access.NOTE)
    shared = {"visit": None, "proof": access.form_proof(request), "note": note}
    response = HTMLResponse(templates().get_template(template).render(shared | context), status)
    if not access.cookie(request, access.BROWSER):
        access.set_cookie(request, response, access.BROWSER, access.browser_secret(request))
    if note:
        access.set_cookie(request, response, access.NOTE, "", 0)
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
        """The name that this person last typed, else their token's, else none."""
        typed = access.cookie(self.request, access.NAME)
        return typed or (self.caller.name if self.stores.tokens.required else "")

    @property
    def address(self) -> str:
        url = self.request.url
        return f"{url.path}?{url.query}" if url.query else url.path

    def author(self, typed: str) -> str:
        """Who goes on record: the token where there are any, as a typed name proves nothing."""
        return (
            self.caller.name if self.stores.tokens.required else typed.strip() or self.caller.name
        )

    def page(self, template: str, **context: Any) -> Response:
        return render(self.request, template, visit=self, **context)

    def done(self, address: str, note: str, typed_name: str = "") -> Response:
        """Answers a form: goes on to a page, which shows the note once."""
        response = RedirectResponse(access.own_page(address), 303)
        access.set_cookie(self.request, response, access.NOTE, note[:LONGEST_NOTE], NOTE_SECONDS)
        if typed_name.strip():
            access.set_cookie(self.request, response, access.NAME, typed_name.strip(), NAME_SECONDS)
        return response


async def _visit(request: Request) -> Visit:
    stores = stores_of(request)
    caller = access.caller_of(request, stores.tokens)
    if caller is None:
        raise access.LoginNeededError
    return Visit(request, stores, caller)


Viewer = Annotated[Visit, Depends(_visit)]


def _holder_of(role: Role) -> Any:
    async def check(visit: Viewer, proof: Annotated[str, Form()] = "") -> Visit:
        access.check_form(visit.request, proof)
        if not visit.caller.may(role):
            raise HTTPException(403, f"The token {visit.caller.name} lacks the role {role}.")
        return visit

    return Depends(check)


Labeler = Annotated[Visit, _holder_of("label")]
Promoter = Annotated[Visit, _holder_of("promote")]
