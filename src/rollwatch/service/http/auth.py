"""Bearer tokens and their roles."""

import hashlib
import hmac
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, get_args

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPBearer

from rollwatch.errors import InputError
from rollwatch.settings.service import Role, Token

SHORTEST_TOKEN = 16
SCHEME = "token"


@dataclass(frozen=True)
class Caller:
    name: str
    roles: frozenset[Role]

    def may(self, role: Role) -> bool:
        # Whoever may switch a deployment to observe can let it through anyway.
        return role in self.roles or (role == "override" and "promote" in self.roles)


ANYONE = Caller("anonymous", frozenset(get_args(Role)))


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

    def caller(self, secret: str | None, role: Role | None = None) -> Caller:
        """Who holds this token. Refuses with 401 if nobody does, and 403 if they lack the role."""
        if not self.required:
            return ANYONE
        caller = self._callers.get(_digest((secret or "").strip()))
        if caller is None:
            raise HTTPException(401, "a valid token is needed", {"WWW-Authenticate": "Bearer"})
        if role is not None and not caller.may(role):
            raise HTTPException(403, f"the token {caller.name} lacks the role {role}")
        return caller

    def signature(self, name: str, message: str) -> str | None:
        """Signed with that token's secret, so that replacing a token voids what it signed."""
        key = next((key for key, caller in self._callers.items() if caller.name == name), None)
        if key is None:
            return None
        return hmac.new(key, message.encode(errors="replace"), "sha256").hexdigest()

    def named(self, name: str) -> Caller | None:
        return next((caller for caller in self._callers.values() if caller.name == name), None)


def caller_of(request: Request, role: Role | None) -> Caller:
    """Who sent a request. They must have the role, if one is given."""
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    tokens: Tokens = request.app.state.tokens
    return tokens.caller(secret if scheme.lower() == "bearer" else None, role)


class _Holder(HTTPBearer):
    """The caller, who must have a role. As an `HTTPBearer` it also appears in the schema."""

    def __init__(self, role: Role | None) -> None:
        super().__init__(scheme_name=SCHEME, description="Needed once any token is configured")
        self.role = role

    async def __call__(self, request: Request) -> Caller:  # type: ignore[override]
        return caller_of(request, self.role)


Reader = Annotated[Caller, Depends(_Holder(None))]
Scorer = Annotated[Caller, Depends(_Holder("score"))]
Labeler = Annotated[Caller, Depends(_Holder("label"))]
Overrider = Annotated[Caller, Depends(_Holder("override"))]
Promoter = Annotated[Caller, Depends(_Holder("promote"))]
