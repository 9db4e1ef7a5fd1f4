"""Verdicts over time, counted for a bar chart."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from rollwatch.core.time import DAY, WEEK
from rollwatch.service.console.listing import Label, Verdict, verdicts_in

MOST_BARS = 45


class Kind(NamedTuple):
    """Its verdict and label are the filters of the list that its total links to."""

    title: str
    verdict: Verdict
    label: Label


KINDS = {
    "caught": Kind("Caught faults", "rollback", "faulty"),
    "false": Kind("False rollbacks", "rollback", "normal"),
    "unconfirmed": Kind("Rollbacks with no label", "rollback", "unlabelled"),
    "contested": Kind("Disputed rollbacks", "rollback", "disputed"),
    "doubted": Kind("Rollbacks labelled unsure", "rollback", "unsure"),
    "missed": Kind("Missed faults", "not_stopped", "faulty"),
}
_NAMES: dict[tuple[str, str], str] = {
    (verdict, kind.label): name
    for name, kind in KINDS.items()
    for verdict in verdicts_in(kind.verdict)
}


@dataclass(frozen=True)
class Trend:
    """`bars` has every period from the first to the last, each with its start."""

    period: str
    bars: list[tuple[int, Counter[str]]]
    since: int | None
    """The first bar's start, if earlier releases are left out."""

    @property
    def totals(self) -> Counter[str]:
        return sum((counts for _, counts in self.bars), Counter[str]())

    @property
    def highest(self) -> int:
        return max(max(counts.total() for _, counts in self.bars), 1)


def trend_of(releases: Iterable[tuple[int, str, str]]) -> Trend | None:
    """Each release is its start, its verdict and its label."""
    if not (rows := list(releases)):
        return None
    first, last = min(row[0] for row in rows), max(row[0] for row in rows)
    period, seconds = ("day", DAY) if last - first < MOST_BARS * DAY else ("week", WEEK)
    end = last // seconds + 1
    slots = range(min(max(first // seconds, end - MOST_BARS), end - 7), end)
    bars: dict[int, Counter[str]] = {slot: Counter() for slot in slots}
    for start, verdict, label in rows:
        if start // seconds in bars and (name := _NAMES.get((verdict, label))):
            bars[start // seconds][name] += 1
    since = slots.start * seconds
    found = [(slot * seconds, bars[slot]) for slot in slots]
    return Trend(period, found, since if first < since else None)
