"""Datadog's timeseries API: in chunks, at the step that was asked for, within its rate limit."""

import os
import time
from collections.abc import Sequence
from typing import Any

import httpx
import numpy as np
from pydantic import SecretStr

from rollwatch.core.progress import log
from rollwatch.core.records import Floats
from rollwatch.core.retries import json_object, send
from rollwatch.core.time import iso
from rollwatch.errors import InputError, QueryError, UnavailableError
from rollwatch.settings.datadog import DatadogSettings
from rollwatch.settings.servers import HEADER_TEXT
from rollwatch.sources.http import Http

Found = dict[tuple[str, ...], Floats]
"""One query's series, by their tags."""

MOST_STEPS, FEWEST_STEPS = 1440, 60
# A widened interval only shows in the spacing of several points.
STEPS_TO_SEE_SPACING = 12
LONGEST_WAIT_SECONDS = 60
FIRST_PAUSE_SECONDS = 0.5


def _key(secret: SecretStr | None, setting: str, variable: str) -> str:
    key = (secret.get_secret_value() if secret else os.environ.get(variable, "")).strip()
    if not HEADER_TEXT.fullmatch(key):
        raise InputError(f"set datadog.{setting} or {variable}, as plain ASCII on one line")
    return key


class Api:
    """Safe to share between threads."""

    def __init__(self, settings: DatadogSettings) -> None:
        url = settings.url or f"https://api.{settings.site}"
        self.name, self._retries = f"Datadog at {url}", settings.retries
        keys = {
            "DD-API-KEY": _key(settings.api_key, "api_key", "DD_API_KEY"),
            "DD-APPLICATION-KEY": _key(settings.app_key, "app_key", "DD_APP_KEY"),
        }
        self._http = Http(settings.timeout_seconds, base_url=url, headers=keys)
        self._not_before = 0.0

    def close(self) -> None:
        self._http.close()

    def _post(self, body: dict[str, Any]) -> httpx.Response:
        if (wait := self._not_before - time.monotonic()) > LONGEST_WAIT_SECONDS:
            raise UnavailableError(f"{self.name} has a rate limit, which ends in {wait:.0f} s")
        time.sleep(max(wait, 0))
        response = self._http.request("POST", "/api/v2/query/timeseries", json=body)
        spent = response.status_code == 429 or response.headers.get("X-RateLimit-Remaining") == "0"
        if spent and (reset := response.headers.get("X-RateLimit-Reset", "")).isdecimal():
            self._not_before = time.monotonic() + int(reset)
        return response

    def _attributes(self, queries: Sequence[str], slots: range, step: int) -> Any:
        named = {f"q{number}": query for number, query in enumerate(queries)}
        attributes = {
            "from": slots.start * step * 1000,
            "to": slots.stop * step * 1000,
            "interval": step * 1000,
            "queries": [
                {"data_source": "metrics", "name": name, "query": query}
                for name, query in named.items()
            ],
            "formulas": [{"formula": name} for name in named],
        }
        body = {"data": {"type": "timeseries_request", "attributes": attributes}}
        response = send(lambda: self._post(body), self.name, self._retries, FIRST_PAUSE_SECONDS)
        answer, status = json_object(response), response.status_code
        if status in (401, 403):
            raise UnavailableError(f"{self.name} answered {status}: check its site and its keys")
        if status == 400:
            raise QueryError(f"{self.name} refused the query: {answer.get('errors')}")
        if status != 200 or not isinstance(answer.get("data"), dict):
            raise UnavailableError(f"{self.name} answered {status}, but not as its API would")
        # What is left out would read as no errors.
        if answer.get("errors"):
            raise UnavailableError(f"{self.name} gave a partial answer: {answer['errors']}")
        return answer["data"].get("attributes") or {}

    def _fill(
        self, found: list[Found], queries: Sequence[str], whole: range, part: range, step: int
    ) -> bool:
        """False, and nothing filled, if the server chose a wider interval."""
        asked = range(min(part.start, part.stop - STEPS_TO_SEE_SPACING), part.stop)
        answer = self._attributes(queries, asked, step)
        try:
            if not answer.get("series"):
                return True
            times = np.array(answer["times"], np.int64) // 1000
            spacing = np.diff(times).min() if len(times) > 1 else step
            if spacing > step:
                return False
            if spacing < step or (times % step).any():
                raise QueryError(f"{self.name} does not give steps of {step} s: try 60")
            kept = (times // step >= part.start) & (times // step < part.stop)
            for series, values in zip(answer["series"], answer["values"], strict=True):
                row = found[series["query_index"]].setdefault(
                    tuple(series.get("group_tags") or ()), np.full(len(whole), np.nan)
                )
                row[times[kept] // step - whole.start] = np.array(values, float)[kept]
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise UnavailableError(f"{self.name} gave an answer that is no timeseries") from error
        return True

    def series(self, queries: Sequence[str], slots: range, step: int) -> list[Found]:
        found: list[Found] = [{} for _ in queries]
        end, chunk = slots.stop, MOST_STEPS
        # Newest first: where the data is too coarse, so is all before it.
        while end > slots.start:
            part = range(max(end - chunk, slots.start), end)
            if self._fill(found, queries, slots, part, step):
                end = part.start
            elif len(part) > FEWEST_STEPS:
                chunk = len(part) // 2
            else:
                trouble = f"{self.name} has no steps of {step} s before {iso(end * step)}"
                if end == slots.stop:
                    raise QueryError(f"{trouble}. Set a longer step, and leave out any rollup")
                log.warning("%s: that time counts as missing", trouble)
                break
        return found
