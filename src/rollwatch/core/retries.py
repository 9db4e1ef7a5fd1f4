"""Trying an HTTP request again."""

import time
from collections.abc import Callable
from typing import Any

import httpx

from rollwatch.errors import TooSlowError, UnavailableError

LONGEST_PAUSE_SECONDS = 30


def json_object(response: httpx.Response) -> dict[str, Any]:
    """The body, or nothing if it is not an API's: proxies answer in HTML."""
    try:
        body = response.json()
    except ValueError:
        return {}
    return body if isinstance(body, dict) else {}


def send(
    request: Callable[[], httpx.Response], server: str, retries: int, pause_seconds: float
) -> httpx.Response:
    """The first answer that is no passing trouble. Pauses double, and honour `Retry-After`."""
    for attempt in range(retries + 1):
        pause = pause_seconds * 2**attempt
        try:
            response = request()
        except httpx.RequestError as error:
            slow = isinstance(error, httpx.ReadTimeout)
            trouble = f"cannot be reached: {str(error) or type(error).__name__}"
        else:
            if response.status_code not in (429, 499) and response.status_code < 500:
                return response
            body = json_object(response)
            slow = response.status_code == 504 or body.get("errorType") == "timeout"
            cause = body.get("detail") or body.get("error") or response.reason_phrase
            trouble = f"answered {response.status_code}: {cause}"
            if (asked := response.headers.get("Retry-After", "")).isdecimal():
                pause = max(pause, int(asked))
        if attempt < retries:
            time.sleep(min(pause, LONGEST_PAUSE_SECONDS))
    raise (TooSlowError if slow else UnavailableError)(f"{server} {trouble}")
