"""Logging in with a token, and out again."""

from typing import Annotated

from fastapi import APIRouter, Depends, Form, HTTPException, Request, Response
from fastapi.responses import RedirectResponse

from rollwatch.core import links
from rollwatch.errors import ForbiddenError
from rollwatch.service.callers import Caller
from rollwatch.service.console import access
from rollwatch.service.console.context import Visit, render, stores_of
from rollwatch.service.console.unsent import Unsent

router = APIRouter()
Field = Annotated[str, Form()]


def _logged_in(request: Request) -> Caller | None:
    stores = stores_of(request)
    return access.caller_of(request, stores.tokens, stores.engine.database)


def _ask(
    request: Request, next: str, form: Unsent | None, why: str = "", status: int = 200
) -> Response:
    return render(request, "login.html", status, next=next, form=form, refusal=why)


def _go_on(request: Request, caller: Caller, next: str, form: Unsent | None) -> Response:
    if form is not None:
        return form.page(Visit(request, stores_of(request), caller))
    return RedirectResponse(access.own_page(next), 303)


@router.get("/login")
def ask_for_token(request: Request, next: str = "") -> Response:
    if caller := _logged_in(request):
        return _go_on(request, caller, next, None)
    return _ask(request, next, None)


@router.post("/login/unsent")
def keep_form(
    request: Request, form: Annotated[Unsent | None, Depends(Unsent.sent_to)]
) -> Response:
    """A form that is sent after its login has ended is passed on to here."""
    if caller := _logged_in(request):
        return _go_on(request, caller, "", form)
    return _ask(request, "", form)


@router.post("/login")
def log_in(
    request: Request, token: Field = "", next: Field = "", unsent: Field = "", proof: Field = ""
) -> Response:
    stores, form = stores_of(request), Unsent.unpacked(unsent, request)
    # Tabs that are opened at once in a new browser are each given a secret, and only one stays.
    if not access.is_proven(request, stores.tokens, None, proof):
        if caller := _logged_in(request):
            return _go_on(request, caller, next, form)
        return _ask(request, next, form, "This page was out of date. Paste the token again.")
    try:
        caller = stores.tokens.caller(token, "read")
    except HTTPException:
        return _ask(request, next, form, "That is not one of this service's tokens.", 401)
    except ForbiddenError:
        return _ask(request, next, form, "That token may only score. Use another.", 403)
    access.end_login(request, stores.tokens, stores.engine.database)
    seconds = stores.engine.settings.console.login_hours * 3600
    response, login = (
        _go_on(request, caller, next, form),
        access.login_for(stores.tokens, caller, seconds),
    )
    access.set_cookie(request, response, access.LOGIN, login, seconds)
    return response


@router.post("/logout")
def log_out(request: Request, proof: Field = "") -> Response:
    stores, caller = stores_of(request), _logged_in(request)
    if caller and not access.is_proven(request, stores.tokens, caller, proof):
        raise HTTPException(403, f"This page is from before {caller.name} logged in. Reload it.")
    access.end_login(request, stores.tokens, stores.engine.database)
    response = RedirectResponse(links.path("login"), 303)
    access.set_cookie(request, response, access.LOGIN, "", 0)
    return response
