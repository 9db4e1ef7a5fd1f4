"""Prometheus's HTTP API: range queries in chunks, with retries and authentication."""

import re
import threading
from itertools import chain
from typing import Any

import httpx
import numpy as np

from rollwatch.core.records import Floats
from rollwatch.core.retries import json_object, send
from rollwatch.errors import InputError, QueryError, TooSlowError, UnavailableError
from rollwatch.settings.prometheus import PrometheusSettings
from rollwatch.sources.http import Http
from rollwatch.sources.prometheus.sigv4 import SigV4
from rollwatch.sources.servers import bearer_header, client_options

Labels = tuple[tuple[str, str], ...]

Found = dict[Labels, Floats]

# Each store words its limits in its own way, and some answer 400 where Prometheus says 422.
LIMIT = re.compile(r"too (many|large|long|much)|exceed|limit|more than|not enough memory", re.I)
# The query engine's notes, and the count of those past the tenth. Thanos passes on those of a
# remote engine behind a prefix, as it does that engine's outages.
HARMLESS = re.compile(
    r"(remote query warning( \([^)]*\))?: )*(PromQL|\d+ more (warning |info )?annotations? omitted)"
)
# A server that cannot answer for so few steps in time is in trouble.
FEWEST_SLOW_STEPS = 60
MOST_UNFINISHED = 64
# 200 MB. A label of ids would have no end.
MOST_VALUES = 25_000_000


class TooLargeError(QueryError):
    """A query that the server may answer for a shorter range."""


class TooManyError(TooLargeError):
    """An answer that is too large to hold, however its range is cut."""


def _points(pairs: list[Any]) -> Floats:
    numbers = map(float, chain.from_iterable(pairs))
    return np.fromiter(numbers, float).reshape(len(pairs), 2)


class Api:
    """One server. Safe to share between threads."""

    def __init__(self, settings: PrometheusSettings) -> None:
        if settings.url is None:
            raise InputError("no Prometheus is configured: set url under [prometheus]")
        self._settings = settings
        self.name = f"Prometheus at {settings.url}"
        self._unfinished: dict[tuple[str, int, int, int], tuple[int, int, Found]] = {}
        self._turn = threading.Lock()
        self._http: Http | None = None
        self._is_closed = False

    def _connect(self) -> Http:
        settings = self._settings
        options = client_options(settings, "prometheus")
        if settings.aws_region:
            options["auth"] = SigV4(settings.aws_region)
        return Http(
            settings.timeout_seconds,
            base_url=f"{settings.url}/api/v1/",
            headers={name: value.get_secret_value() for name, value in settings.headers.items()},
            **options,
        )

    def close(self) -> None:
        with self._turn:
            self._is_closed = True
        if self._http:
            self._http.close()

    def _request(self, method: str, path: str, **options: Any) -> httpx.Response:
        with self._turn:
            if self._is_closed:
                raise UnavailableError("rollwatch is stopping")
            http = self._http = self._http or self._connect()
        headers = bearer_header(self._settings, "prometheus")
        return http.request(method, path, headers=headers, **options)

    def label_values(self, label: str, start: int, end: int, *selectors: str) -> list[str]:
        form = {"start": start, "end": end, "match[]": selectors}
        return list(self._data("GET", f"label/{label}/values", list, params=form))

    def label_sets(self, selector: str, start: int, end: int) -> list[dict[str, str]]:
        """The series that a selector matches. It reads only the index."""
        form = {"match[]": selector, "start": start, "end": end}
        return list(self._data("GET", "series", list, params=form))

    def types(self) -> dict[str, str]:
        """Of the metrics that the server scrapes itself."""
        found = self._data("GET", "metadata", dict)
        return {name: str(entries[0].get("type")) for name, entries in found.items() if entries}

    def result(self, path: str, form: dict[str, str | int]) -> Any:
        return self._data("POST", path, dict, data=form).get("result") or []

    def _data(self, method: str, path: str, kind: type, **options: Any) -> Any:
        """The `data` of a whole, successful answer."""
        response = send(
            lambda: self._request(method, path, **options),
            self.name,
            self._settings.retries,
            self._settings.retry_seconds,
        )
        body, status = json_object(response), response.status_code
        if status in (400, 413, 422):
            cause = str(body.get("error") or body.get("message") or status)
            large = status != 400 or LIMIT.search(cause)
            raise (TooLargeError if large else QueryError)(
                f"{self.name} refused the query: {cause}"
            )
        if status in (401, 403):
            raise UnavailableError(f"{self.name} answered {status}: check its token or password")
        data = body.get("data")
        if body.get("status") != "success" or not isinstance(data, kind):
            raise UnavailableError(f"{self.name} answered {status}, but not as its API would")
        # Other warnings than the query engine's mean that a store was left out. The series that
        # it holds would seem to have vanished, which counts against a rollout.
        partial = [text for text in body.get("warnings") or () if not HARMLESS.match(text)]
        if partial or body.get("isPartial"):
            raise UnavailableError(
                f"{self.name} gave a partial answer {'; '.join(partial)}".strip()
            )
        return data

    def _fill(self, found: Found, query: str, first: int, end: int, part: range, step: int) -> None:
        times = {"start": (part.start + 1) * step, "end": part.stop * step}
        # VictoriaMetrics would cache young steps, and move the times to suit its cache.
        result = self.result("query_range", {"query": query, "step": step, "nocache": 1, **times})
        for labels, points in self._parsed(result):
            slots = np.rint(points[:, 0] / step).astype(np.int64) - 1
            kept = (slots >= part.start) & (slots < part.stop) & np.isfinite(points[:, 1])
            if labels not in found:
                if len(found) * (end - first) > MOST_VALUES:
                    raise TooManyError(f"the query gives more than {len(found)} series")
                found[labels] = np.full(end - first, np.nan)
            found[labels][slots[kept] - first] = points[kept, 1]

    def _less_may_do(self, error: Exception, steps: int, sparing: bool) -> bool:
        if isinstance(error, TooManyError):
            return False
        if isinstance(error, TooLargeError):
            return steps > (FEWEST_SLOW_STEPS if sparing else 1)
        if not isinstance(error, TooSlowError) or steps <= FEWEST_SLOW_STEPS:
            return False
        try:
            self.result("query", {"query": "1"})
        except UnavailableError:
            return False
        return True

    def series(
        self, query: str, first: int, end: int, step_seconds: int, sparing: bool = False
    ) -> Found:
        """Each series that a query gives for the slots from `first` up to `end`.

        A slot is evaluated at its end, so that a rate looks back over that slot. Asked the same
        again after an outage, it goes on from where it had come. With `sparing`, it gives up
        rather than read a range in very many small parts.
        """
        asked = query, first, end, step_seconds
        with self._turn:
            at, chunk, found = self._unfinished.pop(asked, (first, self._settings.chunk_points, {}))
        while at < end:
            part = range(at, min(at + chunk, end))
            try:
                self._fill(found, query, first, end, part, step_seconds)
                at = part.stop
            except (TooLargeError, UnavailableError) as error:
                if self._less_may_do(error, len(part), sparing):
                    chunk = len(part) // 2
                    continue
                with self._turn:
                    if at > first:
                        self._unfinished[asked] = at, chunk, found
                    if len(self._unfinished) > MOST_UNFINISHED:
                        del self._unfinished[next(iter(self._unfinished))]
                raise
        return found

    def _parsed(self, result: Any) -> list[tuple[Labels, Floats]]:
        try:
            if any("histograms" in series for series in result):
                raise QueryError("the query gives a histogram: wrap it in histogram_quantile")
            return [
                (tuple(sorted(series["metric"].items())), _points(series["values"]))
                for series in result
                if series["values"]
            ]
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise UnavailableError(f"{self.name} gave an answer that is no matrix") from error
