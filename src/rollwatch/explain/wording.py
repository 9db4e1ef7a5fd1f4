"""Numbers, evidence and rules, as text."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from rollwatch.core.records import SeriesKey
from rollwatch.core.slices import in_words
from rollwatch.core.wording import amount, numbers
from rollwatch.explain.records import Evidence
from rollwatch.explain.rules import Term

SINCE = ", starting "


def _clock(timestamp: int) -> str:
    return datetime.fromtimestamp(timestamp, UTC).strftime("%H:%M UTC")


def clause(item: Evidence, before: float | None = None) -> str:
    """What one series did, from its metric's name on. `before` is the level it came from."""
    metric = in_words(item.metric)
    since = "" if item.since is None else f"{SINCE}{_clock(item.since)}"
    if item.observed is None:
        return f"{metric} stopped reporting{since}"
    if item.usual_low is None or item.usual_high is None:
        return f"{metric} was {amount(item.observed, item.unit)}, with no history to compare"
    observed, low, high = numbers(item.observed, item.usual_low, item.usual_high, unit=item.unit)
    usual = f"(usually {low})" if low == high else f"(usually {low} to {high})"
    if item.direction == "within":
        if before is None or before == item.observed:
            return f"{metric} was {observed} {usual}"
        start, end = numbers(before, item.observed, unit=item.unit)
        verb = "rose" if item.observed > before else "fell"
        return f"{metric} {verb} to {end}, from {start} just before"
    verb = "rose" if item.direction == "above" else "fell"
    return f"{metric} {verb} to {observed} {usual}{since}"


def _named_once(services: Sequence[str], parts: Sequence[str]) -> list[str]:
    """Puts the service's name before each part, unless the part before had the same one."""
    return [
        part if place and service == services[place - 1] else f"{service} {part}"
        for place, (service, part) in enumerate(zip(services, parts, strict=True))
    ]


def sentence(evidence: Sequence[Evidence]) -> str:
    """The first series, and the second too if it matters nearly as much."""
    told = [item for item in evidence[:2] if item.share >= evidence[0].share / 3]
    parts = [item.text.removeprefix(f"{item.service} ") for item in told]
    if len(told) == 2 and told[0].since is not None and told[0].since == told[1].since:
        parts[0] = parts[0].rpartition(SINCE)[0]
    return ", and ".join(_named_once([item.service for item in told], parts)) + "." if told else ""


def _comparison(term: Term) -> str:
    if not term.sign:
        return "is missing"
    return f"{'>' if term.sign > 0 else '<'} {np.format_float_positional(term.limit, trim='-')}"


def rule_text(terms: Sequence[Term], series: Sequence[SeriesKey]) -> str:
    parts = [f"{series[term.row].metric} {_comparison(term)}" for term in terms]
    return " and ".join(_named_once([series[term.row].service for term in terms], parts))
