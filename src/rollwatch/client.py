"""A small client for the scoring service. It loads no numerical library."""

import math
import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import datetime
from functools import partial
from typing import Any, Literal, TypeVar
from urllib.parse import quote

import httpx
import msgpack

from rollwatch.core.addresses import credentials, public, web_address
from rollwatch.core.closing import Closing
from rollwatch.core.retries import json_object, send
from rollwatch.core.slices import with_labels
from rollwatch.errors import (
    ConflictError,
    InputError,
    NotFoundError,
    RollwatchError,
    UnavailableError,
)

__all__ = [
    "Brief",
    "Client",
    "History",
    "LogLine",
    "Point",
    "Steps",
    "UnknownDeploymentError",
    "Verdict",
]

Time = datetime | int | float | str
"""A time with a zone, seconds since 1970, or ISO 8601 text."""

FIRST_PAUSE_SECONDS = 0.5
WATCH_AGENT = "rollwatch-watch"
"""The user agent by which the service knows `rollwatch watch`."""


class UnknownDeploymentError(NotFoundError):
    """The service has no deployment of that id."""


_REFUSALS = {
    404: UnknownDeploymentError,
    409: ConflictError,
    429: UnavailableError,
    503: UnavailableError,
}


@dataclass(frozen=True)
class Point:
    service: str
    metric: str
    timestamp: Time
    value: float | None
    labels: Mapping[str, str] | None = field(default=None, hash=False)
    """Makes it a slice of the metric, such as `{"route": "/cart"}`."""


@dataclass(frozen=True)
class History:
    """One series before a deployment: a value per step from `start`, None or NaN for a gap."""

    service: str
    metric: str
    start: Time
    values: Iterable[float | None]
    labels: Mapping[str, str] | None = field(default=None, hash=False)


@dataclass(frozen=True)
class Steps:
    """One service's values: a row for each timestamp, with a value for each metric.

    `control` has the same of the stable pods. None or NaN is a gap.
    """

    deployment_id: str
    service: str
    metrics: Sequence[str]
    timestamps: Iterable[Time]
    values: Iterable[Iterable[float | None]]
    control: Iterable[Iterable[float | None]] = ()


@dataclass(frozen=True)
class LogLine:
    """`pod` keeps traces apart, and `level` is for a line that does not say its own."""

    service: str
    timestamp: Time
    line: str
    pod: str | None = None
    level: str | None = None


@dataclass(frozen=True, kw_only=True)
class Brief:
    """The main fields of a `Verdict`."""

    deployment_id: str
    verdict: Literal["waiting", "healthy", "rollback"]
    action: Literal["pass", "wait", "pause", "rollback"]
    score: float
    steps: int
    reason: str


@dataclass(frozen=True, kw_only=True)
class Verdict(Brief):
    """`verdict` is what rollwatch thinks. `action` is what to do, given the mode and deadline."""

    mode: Literal["observe", "enforce"]
    state: Literal["open", "finished", "expired"]
    threshold: float
    model_version: str | None = None
    evidence: Sequence[Mapping[str, Any]] = field(default_factory=list)
    rule: str | None = None
    explanation: str | None = None
    decided_at: str | None = None
    overdue: bool = False
    outage: bool = False
    cause: str | None = None
    checks: Sequence[Mapping[str, Any]] = field(default_factory=list)
    warnings: Sequence[Mapping[str, Any]] = field(default_factory=list)
    log_samples: Sequence[Mapping[str, str]] = field(default_factory=list)
    suspect: Mapping[str, Any] | None = None
    override: Mapping[str, Any] | None = None
    link: str | None = None
    links: Sequence[Mapping[str, Any]] = field(default_factory=list)
    expected_change: Mapping[str, Any] | None = None
    written_by: Mapping[str, Any] | None = None
    after_release: Sequence[Mapping[str, Any]] = field(default_factory=list)


Answer = TypeVar("Answer", bound=Brief)


def _time(moment: Time) -> float | str:
    if isinstance(moment, datetime):
        if moment.utcoffset() is None:
            raise InputError(f"the time {moment} has no zone")
        return moment.isoformat()
    return moment if isinstance(moment, str | int) else float(moment)


def _number(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _packed(values: Iterable[float | None]) -> bytes:
    numbers = [math.nan if (one := _number(value)) is None else one for value in values]
    return struct.pack(f"<{len(numbers)}d", *numbers)


def _series(one: Point | History) -> dict[str, Any]:
    labels = {key: str(value) for key, value in (one.labels or {}).items()}
    return {"service": one.service, "metric": with_labels(one.metric, labels)}


def _points(points: Iterable[Point]) -> list[dict[str, Any]]:
    return [
        _series(point) | {"timestamp": _time(point.timestamp), "value": _number(point.value)}
        for point in points
    ]


def _arrays(steps: Steps) -> dict[str, Any]:
    return vars(steps) | {
        "metrics": list(steps.metrics),
        "timestamps": [_time(moment) for moment in steps.timestamps],
        "values": [list(map(_number, row)) for row in steps.values],
        "control": [list(map(_number, row)) for row in steps.control],
    }


def _lines(lines: Iterable[LogLine]) -> list[dict[str, Any]]:
    return [
        # A file that was read with `surrogateescape` has text that JSON cannot carry.
        vars(one)
        | {"timestamp": _time(one.timestamp), "line": one.line.encode(errors="replace").decode()}
        for one in lines
    ]


def in_path(deployment_id: str) -> str:
    """Dots are escaped too, or an id of `..` would name another route."""
    return quote(deployment_id, safe="").replace(".", "%2E")


class Client(Closing):
    """Every call is safe to repeat, so each is tried again after a lost connection, 429 or 5xx.

    Calls raise UnavailableError when that does not help, ConflictError for 409, and InputError for
    any other refusal.
    """

    _agent = "rollwatch-client"

    def __init__(
        self, url: str, token: str | None = None, *, timeout_seconds: float = 30, retries: int = 2
    ) -> None:
        try:
            url = web_address(url)
            address = httpx.URL(public(url))
        except (ValueError, httpx.InvalidURL) as error:
            raise InputError(f"the service's address is not valid: {error}") from error
        token = (token or "").strip()
        if not (token.isascii() and token.isprintable()):
            raise InputError("the token must be plain ASCII on one line")
        headers = {"User-Agent": self._agent} | (
            {"Authorization": f"Bearer {token}"} if token else {}
        )
        self._http = httpx.Client(
            base_url=address, auth=credentials(url), headers=headers, timeout=timeout_seconds
        )
        self.name = f"rollwatch at {address}"
        self._retries = max(retries, 0)

    def close(self) -> None:
        self._http.close()

    def _send(self, method: str, deployment_id: str, part: str, body: Any) -> httpx.Response:
        return self._request(method, f"v1/deployments/{in_path(deployment_id)}{part}", body)

    def _request(self, method: str, path: str, body: Any) -> httpx.Response:
        request = partial(self._http.request, method, path, json=body)
        if method == "PUT" and "history" in body:
            packed, headers = msgpack.packb(body), {"Content-Type": "application/msgpack"}
            request = partial(self._http.request, method, path, content=packed, headers=headers)
        response = send(request, self.name, self._retries, FIRST_PAUSE_SECONDS)
        if response.is_success:
            return response
        cause = json_object(response).get("detail") or response.reason_phrase
        raise self._refusal(response.status_code, cause)

    def _refusal(self, status: int, cause: object) -> RollwatchError:
        return _REFUSALS.get(status, InputError)(f"{self.name} answered {status}: {cause}")

    def _read(self, kind: type[Answer], answer: Mapping[str, Any]) -> Answer:
        known = {each.name for each in fields(kind)}
        try:
            return kind(**{name: value for name, value in answer.items() if name in known})
        except TypeError as error:
            raise UnavailableError(f"{self.name} did not answer with a verdict") from error

    def _verdict(self, method: str, deployment_id: str, part: str, body: Any) -> Verdict:
        return self._read(Verdict, json_object(self._send(method, deployment_id, part, body)))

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
        expected_change: str | None = None,
    ) -> Verdict:
        """Opens a deployment. Without `history`, the service reads its metrics source."""
        body: dict[str, Any] = {
            "services": [services] if isinstance(services, str) else list(services),
            "start": _time(start),
            "step_seconds": step_seconds,
            "metadata": dict(metadata or {}),
            "scope": dict(scope or {}),
        }
        if expected_change:
            body["expected_change"] = expected_change
        if history is not None:
            body["history"] = [
                _series(each) | {"start": _time(each.start), "values": _packed(each.values)}
                for each in history
            ]
        return self._verdict("PUT", deployment_id, "", body)

    def observe(
        self, deployment_id: str, points: Iterable[Point], *, control: Iterable[Point] = ()
    ) -> Verdict:
        """Adds points of the new pods, and of any stable pods beside them."""
        body = {"points": _points(points), "control": _points(control)}
        return self._verdict("POST", deployment_id, "/observations", body)

    def observe_many(self, steps: Iterable[Steps]) -> dict[str, Brief | RollwatchError]:
        """Adds steps of many deployments in one request, at far less cost than `observe`.

        Gives each deployment's answer by its id, or the error with which it alone was refused.
        """
        body = {"deployments": [_arrays(each) for each in steps]}
        answer = json_object(self._request("POST", "v1/steps", body))
        if "deployments" not in answer:
            raise UnavailableError(f"{self.name} did not answer as rollwatch does")
        return {
            one["deployment_id"]: self._refusal(one["status"], one["detail"])
            if "detail" in one
            else self._read(Brief, one)
            for one in answer["deployments"]
        }

    def observe_logs(
        self,
        deployment_id: str,
        lines: Iterable[LogLine] = (),
        *,
        control: Iterable[LogLine] = (),
        history: Iterable[LogLine] = (),
        history_start: Time | None = None,
    ) -> Verdict:
        """Adds log lines of the new pods, of any stable pods, and from before the start."""
        body = {"lines": _lines(lines), "control": _lines(control), "history": _lines(history)}
        since = {} if history_start is None else {"history_start": _time(history_start)}
        return self._verdict("POST", deployment_id, "/logs", body | since)

    def verdict(self, deployment_id: str) -> Verdict:
        return self._verdict("GET", deployment_id, "", None)

    def finish(self, deployment_id: str, outcome: str | None = None) -> Verdict:
        """Closes a deployment, with an outcome such as `succeeded` or `rolled_back`."""
        return self._verdict("POST", deployment_id, "/finish", {"outcome": outcome})

    def override(
        self,
        deployment_id: str,
        reason: str,
        *,
        hours: float | None = None,
        label_normal: bool = False,
        by: str | None = None,
    ) -> Verdict:
        """Ships the deployment's revision, whatever the verdict. `by` is for lack of a token."""
        body = {"reason": reason, "label_normal": label_normal, "by": by}
        lasting = {} if hours is None else {"hours": hours}
        return self._verdict("POST", deployment_id, "/override", body | lasting)

    def end_override(
        self, deployment_id: str, *, by: str | None = None, remove_label: bool = False
    ) -> Verdict:
        """With `remove_label`, the normal label that came with the override goes too."""
        body = {"by": by} | ({"remove_label": True} if remove_label else {})
        return self._verdict("POST", deployment_id, "/end-override", body)

    def timeline(self, deployment_id: str) -> Mapping[str, Any]:
        """Its `situation` in sentences, and its `events`, oldest first."""
        answer = json_object(self._request("GET", f"v1/timeline/{in_path(deployment_id)}", None))
        if "situation" not in answer:
            raise UnavailableError(f"{self.name} did not answer as rollwatch does")
        return answer

    def normal_label(self, deployment_id: str) -> str:
        """What calling the deployment normal would forgive in later releases, in a sentence."""
        answer = json_object(self._request("GET", f"v1/memory/{in_path(deployment_id)}", None))
        if "normal_label" not in answer:
            raise UnavailableError(f"{self.name} did not answer as rollwatch does")
        return str(answer["normal_label"])

    def label(self, deployment_id: str, labeler: str, score: int) -> None:
        """Records a person's score: -1 unsure, then 0 normal to 3 faulty."""
        self._send("POST", deployment_id, "/labels", {"labeler": labeler, "score": score})
