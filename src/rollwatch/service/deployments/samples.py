"""The sample lines that a verdict shows."""

from collections.abc import Callable, Sequence
from typing import Any

from rollwatch.core.slices import LOGGED_ERRORS, REST, slice_of
from rollwatch.decision.checks import Check
from rollwatch.store.deployments import Record
from rollwatch.store.logs import SAMPLES

MOST_SAMPLES = 10
SHOWN = ("fail", "waiting", "warning")


def _is_a_group(metric: str) -> bool:
    part = slice_of(metric) if metric.startswith(LOGGED_ERRORS) else None
    return bool(part and part.dimension == "message" and part.value != REST)


def with_samples(
    said: dict[str, Any],
    checks: Sequence[Check],
    record: Record,
    find: Callable[[str, str], str | None],
) -> dict[str, Any]:
    """Adds them to a ruling's fields. A line that is shown stays the same one."""
    groups = [one for one in checks if one["result"] in SHOWN and _is_a_group(one["metric"])]
    groups.sort(key=lambda one: (SHOWN.index(one["result"]), -(one["new"] or 0)))
    had = {
        (one["service"], one["metric"]): one["line"] for one in record.explanation.get(SAMPLES, ())
    }
    samples = [
        {"service": key[0], "metric": key[1], "line": line}
        for key in ((one["service"], one["metric"]) for one in groups[:MOST_SAMPLES])
        if (line := had.get(key) or find(*key))
    ]
    return said | {"explanation": {**said["explanation"], SAMPLES: samples}} if samples else said
