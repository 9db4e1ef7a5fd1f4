"""Prometheus's HTTP API: range queries in chunks, with retries and authentication."""

import ssl
from collections import defaultdict
from functools import cached_property
from typing import Any

import httpx
import numpy as np

from rollwatch.core.records import Floats
from rollwatch.core.retries import json_object, send
from rollwatch.errors import InputError, QueryError, UnavailableError
from rollwatch.settings.prometheus import HEADER_TEXT, PrometheusSettings

Labels = tuple[tuple[str, str], ...]

TOO_LARGE = ("too many samples", "exceeded maximum resolution")


class Api:
    """One server. Safe to share between threads."""

    def __init__(self, settings: PrometheusSettings) -> None:
        if settings.url is None:
            raise InputError("no Prometheus is configured: set url under [prometheus]")
        self._settings = settings
        self.name = f"Prometheus at {settings.url}"

    @cached_property
    def _client(self) -> httpx.Client:
        settings = self._settings
        try:
            trusted = settings.ca_file and ssl.create_default_context(cafile=settings.ca_file)
        except OSError as error:
            raise InputError(f"prometheus.ca_file: {settings.ca_file}: {error}") from error
        password = settings.password.get_secret_value() if settings.password else ""
        return httpx.Client(
            base_url=f"{settings.url}/api/v1/",
            auth=None if settings.username is None else (settings.username, password),
            headers={name: value.get_secret_value() for name, value in settings.headers.items()},
            timeout=settings.timeout_seconds,
            verify=trusted or True,
        )

    def close(self) -> None:
        if "_client" in vars(self):
            self._client.close()

    def _bearer(self) -> dict[str, str]:
        file, secret = self._settings.token_file, self._settings.token
        if file is not None:
            try:
                token = file.read_text(encoding="utf-8-sig", errors="replace")
            except OSError as error:
                message = f"prometheus.token_file: {file}: {error.strerror}"
                raise UnavailableError(message) from error
        elif secret is not None:
            token = secret.get_secret_value()
        else:
            return {}
        # Checked here, since the HTTP library's own complaint would quote the token.
        if not HEADER_TEXT.fullmatch(token.strip()):
            raise UnavailableError("the token for Prometheus must be plain ASCII on one line")
        return {"Authorization": f"Bearer {token.strip()}"}

    def result(self, path: str, form: dict[str, str | int]) -> Any:
        """The `result` of a whole, successful answer."""
        response = send(
            lambda: self._client.post(path, data=form, headers=self._bearer()),
            self.name,
            self._settings.retries,
            self._settings.retry_seconds,
        )
        body, status = json_object(response), response.status_code
        if status in (400, 422):
            raise QueryError(f"{self.name} refused the query: {body.get('error', status)}")
        if status in (401, 403):
            raise UnavailableError(f"{self.name} answered {status}: check its token or password")
        data = body.get("data")
        if body.get("status") != "success" or not isinstance(data, dict):
            raise UnavailableError(f"{self.name} answered {status}, but not as its API would")
        # Other warnings than the query engine's mean that a store was left out. The series that
        # it holds would seem to have vanished, which counts against a rollout.
        partial = [text for text in body.get("warnings") or () if not text.startswith("PromQL")]
        if partial or body.get("isPartial"):
            raise UnavailableError(
                f"{self.name} gave a partial answer {'; '.join(partial)}".strip()
            )
        return data.get("result") or []

    def series(self, query: str, first: int, end: int, step_seconds: int) -> dict[Labels, Floats]:
        """Each series that a query gives for the slots from `first` up to `end`.

        A slot is evaluated at its end, so that a rate looks back over that slot.
        """
        found: dict[Labels, Floats] = defaultdict(lambda: np.full(end - first, np.nan))
        at, chunk = first, self._settings.chunk_points
        while at < end:
            stop = min(at + chunk, end)
            times = {"start": (at + 1) * step_seconds, "end": stop * step_seconds}
            try:
                result = self.result("query_range", {"query": query, "step": step_seconds, **times})
            except QueryError as error:
                if stop - at == 1 or not any(words in str(error) for words in TOO_LARGE):
                    raise
                chunk = (stop - at) // 2
                continue
            for labels, points in self._parsed(result):
                slots = np.rint(points[:, 0] / step_seconds).astype(np.int64) - 1
                kept = (slots >= at) & (slots < stop) & np.isfinite(points[:, 1])
                found[labels][slots[kept] - first] = points[kept, 1]
            at = stop
        return dict(found)

    def _parsed(self, result: Any) -> list[tuple[Labels, Floats]]:
        try:
            if any("histograms" in series for series in result):
                raise QueryError("the query gives a histogram: wrap it in histogram_quantile")
            return [
                (
                    tuple(sorted(series["metric"].items())),
                    np.array([(when, float(text)) for when, text in series["values"]], float),
                )
                for series in result
                if series["values"]
            ]
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise UnavailableError(f"{self.name} gave an answer that is no matrix") from error
