"""Loki's HTTP API, within the limits that the server turns out to have."""

import json
import re
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import httpx
import tenacity

from rollwatch.core.retries import json_object
from rollwatch.core.time import DAY, HOUR
from rollwatch.errors import QueryError, TooSlowError, UnavailableError
from rollwatch.settings.loki import LokiSettings
from rollwatch.sources.http import Http
from rollwatch.sources.logs.groups import NANO, Entry
from rollwatch.sources.logs.masking import sample
from rollwatch.sources.servers import bearer_header, client_options

PAGE = 5000
"""Loki's default for `max_entries_limit_per_query`."""
# After a server has hung, it is left alone for so long, so that the metrics do not wait for it.
REST_SECONDS = 20
RETRY_SECONDS = 0.2
FEWER_LINES = re.compile(r"max entries limit.*> ([1-9]\d*)\)")
LESS_TIME = re.compile(r"time range exceeds|too many bytes|too large|number of chunks")
# An answer's labels hold each entry's own metadata too, so only these say who wrote it.
WRITER = re.compile(r"pod|instance|host|container|filename|^stream$|^job$")


class Page(NamedTuple):
    entries: list[Entry]
    is_full: bool
    """Whether the range may have more."""


def quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


class Api:
    """One server. Safe to share between threads."""

    def __init__(self, settings: LokiSettings) -> None:
        self._settings, self.name = settings, f"Loki at {settings.url}"
        self._page, self._rests_until = PAGE, 0.0
        self._span = self._longest_span = DAY * NANO
        self._http = Http(
            settings.timeout_seconds,
            base_url=f"{settings.url}/loki/api/v1/",
            headers={"X-Scope-OrgID": settings.tenant} if settings.tenant else {},
            **client_options(settings, "loki"),
        )

    @property
    def span_seconds(self) -> int:
        """The longest range that one query asks for just now."""
        return self._span // NANO

    def close(self) -> None:
        self._http.close()

    @tenacity.retry(
        retry=tenacity.retry_if_exception_type(UnavailableError)
        & tenacity.retry_if_not_exception_type(TooSlowError),
        stop=tenacity.stop_after_attempt(2),
        wait=tenacity.wait_fixed(RETRY_SECONDS),
        reraise=True,
    )
    def _get(self, path: str, params: Mapping[str, Any]) -> Any:
        headers = bearer_header(self._settings, "loki")
        try:
            response = self._http.request("GET", path, params=params, headers=headers)
        except httpx.RequestError as error:
            kind = TooSlowError if isinstance(error, httpx.ReadTimeout) else UnavailableError
            cause = str(error) or type(error).__name__
            raise kind(f"{self.name} cannot be reached: {cause}") from error
        status, body = response.status_code, json_object(response)
        if body.get("status") == "success":
            return body.get("data")
        # Loki refuses in plain text.
        cause = sample(str(body.get("error") or body.get("message") or response.text))
        if status == 400 or FEWER_LINES.search(cause):
            raise QueryError(f"{self.name} refused the query: {cause}")
        if status in (401, 403):
            advice = "set loki.tenant" if "org id" in cause else "check its token or password"
            raise UnavailableError(f"{self.name} answered {status}: {advice}")
        if status < 400 or status == 404:
            raise UnavailableError(f"{self.name} answered {status}, but not as its API would")
        kind = TooSlowError if status == 504 else UnavailableError
        raise kind(f"{self.name} answered {status}: {cause}")

    def _data(self, path: str, params: Mapping[str, Any]) -> Any:
        if time.monotonic() < self._rests_until:
            raise UnavailableError(f"{self.name} has just failed to answer in time")
        try:
            return self._get(path, params)
        except TooSlowError:
            if (span := params["end"] - params["start"]) > HOUR * NANO:
                self._span = max(span // 4, HOUR * NANO)
            else:
                self._rests_until = time.monotonic() + REST_SECONDS
            raise

    def names(self, path: str, start: int, end: int) -> list[str]:
        """Of labels, or of one label's values, between two times in seconds."""
        return list(map(str, self._data(path, {"start": start * NANO, "end": end * NANO}) or ()))

    def _entries(self, data: Any, direction: str) -> list[Entry]:
        entries: list[Entry] = []
        try:
            for stream in data["result"] or ():
                labels = stream["stream"]
                writer = str(sorted(one for one in labels.items() if WRITER.search(one[0])))
                values = stream["values"][:: -1 if direction == "backward" else 1]
                entries += (Entry(int(one[0]), str(one[1]), writer, labels) for one in values)
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            raise UnavailableError(f"{self.name} gave an answer with no streams") from error
        return entries

    def _has_learned(self, refusal: QueryError, limit: int, span: int) -> bool:
        if (fewer := FEWER_LINES.search(str(refusal))) and int(fewer[1]) < limit:
            self._page = int(fewer[1])
        elif LESS_TIME.search(str(refusal)) and span > HOUR * NANO // 4:
            self._span = self._longest_span = span // 2
        else:
            return False
        return True

    def lines(
        self, query: str, nanos: range, limit: int, deadline: float, direction: str = "backward"
    ) -> Page:
        """The newest lines of a range, or the oldest. `deadline` is on the monotonic clock."""
        entries: list[Entry] = []
        start, end = max(nanos.start, NANO * 100), nanos.stop
        while start < end and len(entries) < min(limit, self._page):
            if (began := time.monotonic()) > deadline:
                raise TooSlowError(f"{self.name} could not be read in time")
            span, wanted = min(self._span, end - start), min(limit, self._page) - len(entries)
            first = end - span if direction == "backward" else start
            asked = {"query": query, "start": first, "end": first + span, "limit": wanted}
            try:
                data = self._data("query_range", asked | {"direction": direction})
            except QueryError as refusal:
                if not self._has_learned(refusal, wanted, span):
                    raise
                continue
            entries += self._entries(data, direction)
            start, end = (start, first) if direction == "backward" else (first + span, end)
            if span == self._span and time.monotonic() - began < self._settings.timeout_seconds / 4:
                self._span = min(2 * span, self._longest_span)
        return Page(entries, len(entries) >= min(limit, self._page))
