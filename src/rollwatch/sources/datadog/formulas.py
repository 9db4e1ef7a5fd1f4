"""What a metric is made of in Datadog, and how its queries are split by tags."""

import re
from collections.abc import Collection
from typing import NamedTuple

from rollwatch.errors import InputError
from rollwatch.settings.datadog import DatadogQuery

HITS = "sum:trace.$operation.hits{$tags}.as_count()"
GROUPING = re.compile(r"\s*\bby\s*\{([^{}]*)\}")
# These make one series of the groups, so the grouping is a part of the whole's query.
REDUCING = re.compile(r"(?<![.\w])(top|bottom|count_n|sum|avg|min|max)\w*\s*\(|:\s*\(")
Tags = tuple[str, ...]


class Formula(NamedTuple):
    query: str
    per: str | None = None
    scale: float = 1
    per_second: bool = False
    splits: tuple[Tags, ...] = ()
    """The tags of each way in which it is sliced."""


APM = {
    "request_rate": Formula(HITS, per_second=True),
    "error_rate": Formula("sum:trace.$operation.errors{$tags}.as_count()", HITS),
    "client_error_rate": Formula(
        "sum:trace.$operation.hits.by_http_status{$tags,http.status_class:4xx}.as_count()", HITS
    ),
    "latency_p50_ms": Formula("p50:trace.$operation{$tags}", scale=1000),
    "latency_p99_ms": Formula("p99:trace.$operation{$tags}", scale=1000),
}
SLICED = ("request_rate", "error_rate", "latency_p50_ms", "latency_p99_ms")


def grouped(query: str, tags: Tags) -> str:
    """With `by {tags}` after each of its filters."""
    return re.sub(r"(?<!\$)\{(?:\$\{\w+\}|[^{}])*\}", rf"\g<0> by {{{','.join(tags)}}}", query)


def ready(split_by: Collection[str]) -> dict[str, Formula]:
    splits = tuple((tag, "host") if tag == "pod_name" else (tag,) for tag in split_by)
    return APM | {name: APM[name]._replace(splits=splits) for name in SLICED}


def own(name: str, asked: DatadogQuery, fixed: Collection[str]) -> Formula:
    """A user's metric. Its whole is the query less its `by`. The `fixed` tags have one value."""
    queries = [text for text in (asked.query, asked.per) if text]
    groups = [found for text in queries for found in GROUPING.findall(text)]
    splits = {tuple(re.findall(r"[\w./:-]+", found)) for found in groups}
    if all(set(tags) <= set(fixed) for tags in splits) or any(map(REDUCING.search, queries)):
        return Formula(asked.query, asked.per)
    whole, *per = wholes = [GROUPING.sub("", text) for text in queries]
    filters = sum(grouped(text, ()).count(" by {}") for text in wholes)
    if len(set(map(frozenset, splits))) > 1 or filters != len(groups):
        raise InputError(f"datadog.metrics.{name}: give each of its queries the same `by`")
    tags = tuple(tag for tag in min(splits) if tag not in fixed)
    return Formula(whole, per[0] if per else None, splits=(tags,))
