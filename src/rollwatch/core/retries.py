"""Trying an HTTP request again."""

from collections.abc import Callable
from typing import Any

import httpx
import tenacity

from rollwatch.errors import TooSlowError, UnavailableError

LONGEST_PAUSE_SECONDS = 30


def json_object(response: httpx.Response) -> dict[str, Any]:
    """The body, or nothing if it is not an API's: proxies answer in HTML."""
    try:
        body = response.json()
    except ValueError:
        return {}
    return body if isinstance(body, dict) else {}


def _is_trouble(response: httpx.Response) -> bool:
    return response.status_code in (429, 499) or response.status_code >= 500


def _asked_seconds(state: tenacity.RetryCallState) -> int:
    if state.outcome is None or state.outcome.failed:
        return 0
    asked = state.outcome.result().headers.get("Retry-After", "")
    return int(asked) if asked.isdecimal() else 0


def send(
    request: Callable[[], httpx.Response], server: str, retries: int, pause_seconds: float
) -> httpx.Response:
    """The first answer that is no passing trouble. Pauses double, and honour `Retry-After`."""
    doubled = tenacity.wait_exponential(pause_seconds)
    retrying = tenacity.Retrying(
        retry=tenacity.retry_if_exception_type(httpx.RequestError)
        | tenacity.retry_if_result(_is_trouble),
        stop=tenacity.stop_after_attempt(retries + 1),
        wait=lambda state: min(max(doubled(state), _asked_seconds(state)), LONGEST_PAUSE_SECONDS),
        reraise=True,
    )
    try:
        return retrying(request)
    except httpx.RequestError as error:
        slow = isinstance(error, httpx.ReadTimeout)
        trouble = f"cannot be reached: {str(error) or type(error).__name__}"
    except tenacity.RetryError as error:
        response = error.last_attempt.result()
        body = json_object(response)
        slow = response.status_code == 504 or body.get("errorType") == "timeout"
        cause = body.get("detail") or body.get("error") or response.reason_phrase
        trouble = f"answered {response.status_code}: {cause}"
    raise (TooSlowError if slow else UnavailableError)(f"{server} {trouble}")
