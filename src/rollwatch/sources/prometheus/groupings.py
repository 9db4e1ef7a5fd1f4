"""Reads and changes the labels by which a query's outermost aggregations group."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Literal, NamedTuple

from rollwatch.sources.prometheus.selectors import MATCHERS, STRING

Pooling = Literal["sum", "mean", "max", "min"]
TOKEN = re.compile(
    rf"""\#[^\n]* | {STRING} | {MATCHERS}
      | (?P<clause>(?i:by|without|on|ignoring|group_left|group_right))\s*\((?P<labels>[^()]*)\)
      | (?P<aggregation>(?i:sum|avg|min|max|count|group|stddev|stdvar|quantile))
        (?=\s*\(|\s+(?i:by|without)\b)
      | [\w:$]+ | [()/]""",
    re.VERBOSE,
)
OF_BUCKETS = ("le", "vmrange")
FIXED = r"""\s*(=\s*["']|=~\s*["']\$\{?(service|workload|namespace|cluster|\w*revision)\b)"""


class Grouping(NamedTuple):
    labels: tuple[str, ...]
    whole: str
    """The same query, grouped by none of them."""
    pooling: Pooling
    """How two of its slices become one."""


def _outermost(template: str) -> Iterator[re.Match[str]]:
    """The tokens that stand in no aggregation."""
    opened, is_next = list[bool](), False
    for token in TOKEN.finditer(template):
        if token[0] == "(":
            opened.append(is_next)
            is_next = False
        elif token[0] == ")":
            del opened[-1:]
        else:
            is_next |= bool(token["aggregation"])
            if not any(opened):
                yield token


def _labels(token: re.Match[str], *clauses: str) -> list[str] | None:
    if (token["clause"] or "").lower() not in clauses:
        return None
    return [name for name in map(str.strip, token["labels"].split(",")) if name]


def _edited(template: str, edits: list[tuple[int, int, str]]) -> str:
    for start, end, text in reversed(edits):
        template = template[:start] + text + template[end:]
    return template


@lru_cache(maxsize=1024)
def grouping_of(template: str) -> Grouping | None:
    """None unless it groups by a label that can have several values in one service."""
    tokens = list(_outermost(template))
    grouped = dict.fromkeys(name for one in tokens for name in _labels(one, "by") or ())
    labels = tuple(
        name
        for name in grouped
        if name not in OF_BUCKETS and not re.search(rf"\b{re.escape(name)}{FIXED}", template)
    )
    if not labels:
        return None
    edits = [
        (*token.span("labels"), ", ".join(name for name in own if name not in labels))
        for token in tokens
        if (own := _labels(token, "by", "on"))
    ]
    words = {token[0].lower() for token in tokens}
    ways: dict[str, Pooling] = {"sum": "sum", "count": "sum", "max": "max", "min": "min"}
    pooling: Pooling = next((way for word, way in ways.items() if word in words), "mean")
    is_mean = bool(words & {"/", "histogram_quantile"})
    return Grouping(labels, _edited(template, edits), "mean" if is_mean else pooling)


def split_by(template: str, labels: tuple[str, ...]) -> str:
    """For ready queries, which write `by` before the operand."""
    names, edits = ", ".join(labels), []
    for token in _outermost(template) if labels else ():
        if _labels(token, "by"):
            edits.append((token.end("labels"), token.end("labels"), f", {names}"))
        elif token["aggregation"] and template[token.end()] == "(":
            edits.append((token.end(), token.end(), f" by ({names}) "))
    return _edited(template, edits)
