"""What every request passes through: the checks that need no route, then counting and logging."""

import ipaddress
import logging
import time
from collections.abc import Mapping
from functools import cache, lru_cache
from urllib.parse import urlsplit

from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rollwatch.service.http.bodies import Bodies, Body
from rollwatch.service.http.errors import refuse
from rollwatch.service.telemetry import Telemetry
from rollwatch.settings.service import Limits

log = logging.getLogger(__name__)
READS = ("GET", "HEAD", "OPTIONS")
METHODS = (*READS, "POST", "PUT", "DELETE")
CLIENT_LEFT = 499


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


@lru_cache(maxsize=16)
def _names_loopback(host_header: str) -> bool:
    try:
        return is_loopback(urlsplit(f"//{host_header}").hostname or "")
    except ValueError:
        return False


def _from_another_site(headers: Mapping[str, str]) -> bool:
    if (site := headers.get("sec-fetch-site")) is not None:
        return site not in ("same-origin", "none")
    origin = headers.get("origin")
    return origin is not None and origin.partition("://")[2] != headers.get("host")


class Guard:
    """`loopback_names` keeps out web pages that point a name of their own at 127.0.0.1."""

    def __init__(
        self, app: ASGIApp, telemetry: Telemetry, limits: Limits, loopback_names: bool
    ) -> None:
        self._app, self._loopback_names, self._meters = app, loopback_names, cache(telemetry.meters)
        self._bodies = Bodies(limits)

    def _refusal(self, scope: Scope) -> Response | None:
        # Of two with one name the first counts, as it does for the routes.
        pairs = reversed(scope["headers"])
        headers = {name.decode("latin-1"): value.decode("latin-1") for name, value in pairs}
        if self._loopback_names and not _names_loopback(headers.get("host", "localhost")):
            return refuse(403, "without service.tokens, only a loopback name or address is served")
        if scope["method"] not in READS and _from_another_site(headers):
            return refuse(403, "a page of another site cannot change anything here")
        length = headers.get("content-length", "")
        if length.isdecimal() and int(length) > self._bodies.most_bytes:
            return refuse(413, self._bodies.too_large)
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        began, status, body = time.perf_counter(), 500, Body(self._bodies, receive)
        scope["body"] = body

        async def send_noting_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            answer = self._refusal(scope) or self._app
            await answer(scope, body.receive, send_noting_status)
        except ClientDisconnect:
            status = CLIENT_LEFT
        finally:
            body.close()
            self._count(scope, status, time.perf_counter() - began)

    def _count(self, scope: Scope, status: int, seconds: float) -> None:
        # The route's pattern and not the address, which may hold a token.
        route = getattr(scope.get("route"), "path_format", "none")
        method = scope["method"] if scope["method"] in METHODS else "other"
        requests, latency = self._meters(method, route, status)
        requests.inc()
        latency.observe(seconds)
        if status >= 400:
            token = scope.get("state", {}).get("token")
            about = {"method": method, "route": route, "status": status, "token": token}
            log.info("Refused", extra=about)
