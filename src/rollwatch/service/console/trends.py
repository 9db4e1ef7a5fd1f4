"""Verdicts over time, counted for a bar chart."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from rollwatch.core.time import DAY, WEEK

KINDS = {
    "caught": "Caught faults",
    "false": "False rollbacks",
    "unconfirmed": "Rollbacks with no label",
    "missed": "Missed faults",
}
MOST_BARS = 45


@dataclass(frozen=True)
class Trend:
    """`bars` has every period from the first to the last, each with its start."""

    period: str
    bars: list[tuple[int, Counter[str]]]
    totals: Counter[str]
    releases: int

    @property
    def highest(self) -> int:
        return max(max(counts.total() for _, counts in self.bars), 1)


def _kind(stopped: bool, known: str) -> str | None:
    if stopped:
        return {"harmful": "caught", "harmless": "false"}.get(known, "unconfirmed")
    return "missed" if known == "harmful" else None


def trend_of(releases: Iterable[tuple[int, bool, str]]) -> Trend | None:
    """Each release is its start, whether it was stopped, and what became known of it."""
    if not (rows := list(releases)):
        return None
    first, last = min(row[0] for row in rows), max(row[0] for row in rows)
    period, seconds = ("day", DAY) if last - first < MOST_BARS * DAY else ("week", WEEK)
    end = last // seconds + 1
    slots = range(min(max(first // seconds, end - MOST_BARS), end - 7), end)
    bars: dict[int, Counter[str]] = {slot: Counter() for slot in slots}
    shown = [row for row in rows if row[0] // seconds in bars]
    for start, stopped, known in shown:
        bars[start // seconds].update(filter(None, [_kind(stopped, known)]))
    totals = sum(bars.values(), Counter[str]())
    return Trend(period, [(slot * seconds, bars[slot]) for slot in slots], totals, len(shown))
