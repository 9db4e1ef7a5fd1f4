"""Logins, and proof that a form came from one of the console's own pages."""

import secrets
import time
from urllib.parse import quote, unquote

from fastapi import Request, Response
from itsdangerous import Signer

from rollwatch.core.links import ROOT
from rollwatch.service.callers import Caller
from rollwatch.service.http.auth import Tokens
from rollwatch.store import logouts
from rollwatch.store.database import Database

LOGIN, BROWSER, NAME, NOTE, WARNING = (
    f"rollwatch_{name}" for name in ("login", "browser", "name", "note", "warning")
)


class LoginNeededError(Exception):
    """Tokens are configured, and the request shows none."""


class StaleFormError(Exception):
    """A form lacks the proof of this browser, and of the token that it is logged in with."""

    def __init__(self, caller: Caller) -> None:
        self.caller = caller


def set_cookie(
    request: Request, response: Response, name: str, value: str, seconds: float | None = None
) -> None:
    """Lax, so that a link in a chat opens logged in while another site's form does not."""
    response.set_cookie(
        name,
        quote(value, safe=""),
        max_age=None if seconds is None else int(seconds),
        path=ROOT,
        secure=request.url.scheme == "https",
        httponly=True,
        samesite="lax",
    )


def cookie(request: Request, name: str) -> str:
    return unquote(request.cookies.get(name, ""))


def login_for(tokens: Tokens, caller: Caller, seconds: float) -> str:
    """A signed claim that any replica can check. It does not hold the token."""
    # It holds its expiry, as the library's own time would fail on a replica whose clock is behind.
    claim = f"{int(time.time() + seconds)}.{secrets.token_hex(8)}:{caller.name}"
    signer = tokens.signer(caller.name, "login")
    return signer.sign(claim).decode() if signer else ""


def _login(request: Request, tokens: Tokens) -> tuple[str, int, str] | None:
    """The id, expiry and token of the browser's login, if it is signed and has not expired."""
    signed = cookie(request, LOGIN)
    claim = signed.rpartition(".")[0]
    id, _, name = claim.partition(":")
    signer = tokens.signer(name, "login")
    if signer is None or not signer.validate(signed):
        return None
    expiry = int(id.partition(".")[0])
    return None if expiry < time.time() else (claim, expiry, name)


def end_login(request: Request, tokens: Tokens, database: Database) -> None:
    """Every copy of the cookie stops working, on every replica."""
    if login := _login(request, tokens):
        logouts.add(database, *login[:2])


def caller_of(request: Request, tokens: Tokens, database: Database) -> Caller | None:
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    if not tokens.required or scheme.lower() == "bearer":
        return tokens.caller(secret, "read")
    login = _login(request, tokens)
    caller = None if login is None or logouts.has(database, login[0]) else tokens.named(login[2])
    return caller if caller and caller.may("read") else None


def browser_secret(request: Request) -> str:
    """The random value that this browser holds, or the one that it is about to be given."""
    if not hasattr(request.state, "browser_secret"):
        request.state.browser_secret = cookie(request, BROWSER) or secrets.token_urlsafe(32)
    return str(request.state.browser_secret)


def _form_signer(tokens: Tokens, caller: Caller | None) -> Signer:
    """With no token the key is no secret, and the proof rests on the browser's own."""
    signer = tokens.signer(caller.name, "form") if caller and caller.token else None
    return signer or Signer("form")


def form_proof(request: Request, tokens: Tokens, caller: Caller | None) -> str:
    """What each form must send back. Another site can neither read it nor work it out.

    It holds for every login with one token, so that a new login spoils no open tab.
    """
    return _form_signer(tokens, caller).get_signature(browser_secret(request)).decode()


def is_proven(request: Request, tokens: Tokens, caller: Caller | None, proof: str) -> bool:
    return _form_signer(tokens, caller).verify_signature(browser_secret(request), proof)


def own_page(address: str) -> str:
    """The address if it lies within the console, else the console's first page."""
    return address if address.startswith(f"{ROOT}/") and address.isprintable() else f"{ROOT}/"
