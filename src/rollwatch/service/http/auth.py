"""Bearer tokens and their roles."""

import hashlib
from collections.abc import Mapping
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPBearer
from itsdangerous import Signer

from rollwatch.errors import InputError
from rollwatch.service.callers import ANYONE, Caller
from rollwatch.settings.service import Role, Token

SHORTEST_TOKEN = 16
SCHEME = "token"


def _secret(name: str, token: Token) -> str:
    secret = token.token.get_secret_value() if token.token else ""
    if token.token_file is not None:
        try:
            secret = token.token_file.read_text(encoding="utf-8-sig", errors="replace")
        except OSError as error:
            raise InputError(
                f"service.tokens.{name}.token_file: {token.token_file}: {error.strerror}"
            ) from error
    secret = secret.strip()
    if len(secret) < SHORTEST_TOKEN or not (secret.isascii() and secret.isprintable()):
        raise InputError(
            f"service.tokens.{name}: a token needs {SHORTEST_TOKEN} or more ASCII characters"
        )
    return secret


def _digest(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="replace")).digest()


class Tokens:
    """Looks tokens up by their hashes, so that the time taken tells nothing of the secrets."""

    def __init__(self, tokens: Mapping[str, Token]) -> None:
        self._callers: dict[bytes, Caller] = {}
        for name, token in tokens.items():
            caller = Caller(name, frozenset(token.roles))
            other = self._callers.setdefault(_digest(_secret(name, token)), caller)
            if other is not caller:
                raise InputError(f"service.tokens: {other.name} and {name} have the same secret")
        self.required = bool(self._callers)

    def caller(self, secret: str | None, *roles: Role) -> Caller:
        """Who holds this token. Refuses with 401 if nobody does, and 403 if they lack a role."""
        if not self.required:
            return ANYONE
        caller = self._callers.get(_digest((secret or "").strip()))
        if caller is None:
            raise HTTPException(401, "a valid token is needed", {"WWW-Authenticate": "Bearer"})
        caller.require(*roles)
        return caller

    def signer(self, name: str, purpose: str) -> Signer | None:
        """Signs with that token's secret, so that replacing a token voids what it signed."""
        key = next((key for key, caller in self._callers.items() if caller.name == name), None)
        return None if key is None else Signer(key, purpose, digest_method=hashlib.sha256)

    def named(self, name: str) -> Caller | None:
        return next((caller for caller in self._callers.values() if caller.name == name), None)


def noted(request: Request, caller: Caller) -> Caller:
    """Leaves the token's name for the log."""
    request.state.token = caller.token
    return caller


def caller_of(request: Request, *roles: Role) -> Caller:
    """Who sent a request. They must have the roles."""
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    tokens: Tokens = request.app.state.tokens
    return noted(request, tokens.caller(secret if scheme.lower() == "bearer" else None, *roles))


class _Holder(HTTPBearer):
    """The caller, who must have some roles. As an `HTTPBearer` it also appears in the schema."""

    def __init__(self, *roles: Role) -> None:
        super().__init__(scheme_name=SCHEME, description="Needed once any token is configured")
        self.roles = roles

    async def __call__(self, request: Request) -> Caller:  # type: ignore[override]
        return caller_of(request, *self.roles)


Known = Annotated[Caller, Depends(_Holder())]
Reader = Annotated[Caller, Depends(_Holder("read"))]
Scorer = Annotated[Caller, Depends(_Holder("score"))]
# A watch shows a whole service, which is more than a rollout's token may see.
WatchKeeper = Annotated[Caller, Depends(_Holder("score", "read"))]
Labeler = Annotated[Caller, Depends(_Holder("label"))]
Overrider = Annotated[Caller, Depends(_Holder("override"))]
Promoter = Annotated[Caller, Depends(_Holder("promote"))]
