"""A small client for the scoring service. It loads no numerical library."""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import Any, Literal, Self
from urllib.parse import quote

import httpx

from rollwatch.errors import ConflictError, InputError, UnavailableError

__all__ = ["Client", "History", "Point", "UnknownDeploymentError", "Verdict"]

Time = datetime | int | float | str
"""A time with a zone, seconds since 1970, or ISO 8601 text."""

FIRST_PAUSE_SECONDS = 0.5


class UnknownDeploymentError(InputError):
    """The service has no deployment of that id."""


@dataclass(frozen=True)
class Point:
    service: str
    metric: str
    timestamp: Time
    value: float | None


@dataclass(frozen=True)
class History:
    """One series before a deployment: a value per step from `start`, None or NaN for a gap."""

    service: str
    metric: str
    start: Time
    values: Iterable[float | None]


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """`verdict` is what rollwatch thinks. `action` is what to do, given the mode and deadline."""

    deployment_id: str
    verdict: Literal["waiting", "healthy", "rollback"]
    action: Literal["pass", "wait", "pause", "rollback"]
    mode: Literal["observe", "enforce"]
    state: Literal["open", "finished", "expired"]
    score: float
    threshold: float
    steps: int
    reason: str
    model_version: str | None = None
    evidence: Sequence[Mapping[str, Any]] = field(default_factory=list)
    rule: str | None = None
    explanation: str | None = None
    decided_at: str | None = None
    overdue: bool = False
    outage: bool = False


def _time(moment: Time) -> float | str:
    if isinstance(moment, datetime):
        if moment.utcoffset() is None:
            raise InputError(f"the time {moment} has no zone")
        return moment.isoformat()
    return moment if isinstance(moment, str | int) else float(moment)


def _number(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _points(points: Iterable[Point]) -> list[dict[str, Any]]:
    return [
        vars(point) | {"timestamp": _time(point.timestamp), "value": _number(point.value)}
        for point in points
    ]


def _body(response: httpx.Response) -> dict[str, Any]:
    try:
        return dict(response.json())
    except (TypeError, ValueError):
        return {}


class Client:
    """Every call is safe to repeat, so each is tried again after a lost connection, 429 or 5xx.

    Calls raise UnavailableError when that does not help, ConflictError for 409, and InputError for
    any other refusal.
    """

    def __init__(
        self, url: str, token: str | None = None, *, timeout_seconds: float = 30, retries: int = 2
    ) -> None:
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL as error:
            raise InputError(f"the service's address is not valid: {error}") from error
        if address.scheme not in ("http", "https") or not address.host:
            raise InputError("the service's address must look like http://host:8000")
        token = (token or "").strip()
        if not (token.isascii() and token.isprintable()):
            raise InputError("the token must be plain ASCII on one line")
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._http = httpx.Client(base_url=address, headers=headers, timeout=timeout_seconds)
        self._name = f"rollwatch at {address.copy_with(userinfo=b'')}"
        self._retries = max(retries, 0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def _send(self, method: str, deployment_id: str, part: str, body: Any) -> httpx.Response:
        # Dots are escaped too, or an id of `..` would name another route.
        path = f"v1/deployments/{quote(deployment_id, safe='').replace('.', '%2E')}{part}"
        for attempt in range(self._retries + 1):
            if attempt:
                time.sleep(FIRST_PAUSE_SECONDS * 2 ** (attempt - 1))
            try:
                response = self._http.request(method, path, json=body)
            except httpx.RequestError as error:
                trouble = f"cannot be reached: {str(error) or type(error).__name__}"
                continue
            status = response.status_code
            if response.is_success:
                return response
            trouble = f"answered {status}: {_body(response).get('detail', response.reason_phrase)}"
            if status != 429 and status < 500:
                refusal = {404: UnknownDeploymentError, 409: ConflictError}.get(status, InputError)
                raise refusal(f"{self._name} {trouble}")
        raise UnavailableError(f"{self._name} {trouble}")

    def _verdict(self, method: str, deployment_id: str, part: str, body: Any) -> Verdict:
        answer = _body(self._send(method, deployment_id, part, body))
        known = {each.name for each in fields(Verdict)}
        try:
            return Verdict(**{name: value for name, value in answer.items() if name in known})
        except TypeError as error:
            raise UnavailableError(f"{self._name} did not answer with a verdict") from error

    def open(
        self,
        deployment_id: str,
        services: Sequence[str],
        start: Time,
        step_seconds: int,
        *,
        history: Iterable[History] | None = None,
        metadata: Mapping[str, float | str] | None = None,
        scope: Mapping[str, str] | None = None,
    ) -> Verdict:
        """Opens a deployment. Without `history`, the service reads its Prometheus."""
        body: dict[str, Any] = {
            "services": [services] if isinstance(services, str) else list(services),
            "start": _time(start),
            "step_seconds": step_seconds,
            "metadata": dict(metadata or {}),
            "scope": dict(scope or {}),
        }
        if history is not None:
            body["history"] = [
                vars(each) | {"start": _time(each.start), "values": list(map(_number, each.values))}
                for each in history
            ]
        return self._verdict("PUT", deployment_id, "", body)

    def observe(
        self, deployment_id: str, points: Iterable[Point], *, control: Iterable[Point] = ()
    ) -> Verdict:
        """Adds points of the new pods, and of any stable pods beside them."""
        body = {"points": _points(points), "control": _points(control)}
        return self._verdict("POST", deployment_id, "/observations", body)

    def verdict(self, deployment_id: str) -> Verdict:
        return self._verdict("GET", deployment_id, "", None)

    def finish(self, deployment_id: str, outcome: str | None = None) -> Verdict:
        """Closes a deployment, with an outcome such as `succeeded` or `rolled_back`."""
        return self._verdict("POST", deployment_id, "/finish", {"outcome": outcome})

    def label(self, deployment_id: str, labeler: str, score: int) -> None:
        """Records a person's score: -1 unsure, then 0 normal to 3 faulty."""
        self._send("POST", deployment_id, "/labels", {"labeler": labeler, "score": score})
