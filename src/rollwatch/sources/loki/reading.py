"""Counts the errors of some streams by group and step, within a budget of lines and time."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from rollwatch.core.records import ServiceFrame
from rollwatch.core.slices import LOGGED_ERRORS, REST
from rollwatch.core.time import DAY, HOUR
from rollwatch.settings.promql import literal_pattern
from rollwatch.sources.base import Ask
from rollwatch.sources.logs import levels
from rollwatch.sources.logs.groups import (
    MAY_MATTER,
    NANO,
    NEVER_MATTERS,
    Entry,
    Error,
    errors_in,
    needles_of,
)
from rollwatch.sources.logs.naming import MOST_GROUPS, Tally, metric_of
from rollwatch.sources.loki.api import PAGE, Api, Page, quoted

# Of a step that has more lines than a page, so many are looked at to find what floods it.
FLOOD_SAMPLE, FLOOD_SHARE = 200, 0.05
# A service that wrote in each of so many spans in a row is not just quiet when it misses one.
REGULAR_SPANS = 3
_ERROR_LEVEL = quoted(f"(?i){levels.ERRORS}")
_LABELLED = " or ".join(f"{label}=~{_ERROR_LEVEL}" for label in levels.LEVEL_LABELS)


def nanos(start: int, end: int) -> range:
    return range(start * NANO, end * NANO)


def by_text(streams: str) -> str:
    return f"{streams} |~ {quoted(MAY_MATTER)} !~ {quoted(NEVER_MATTERS)}"


def by_label(streams: str) -> str:
    """LogQL cannot ask for a line's text or its label in one query."""
    return f"{streams} | {_LABELLED} !~ {quoted(MAY_MATTER)}"


@dataclass
class Reading:
    step_seconds: int
    slots: set[int] = field(default_factory=set)
    """Those that were read."""
    tally: dict[str, Counter[int]] = field(default_factory=lambda: defaultdict(Counter))
    examples: dict[str, Error] = field(default_factory=dict)
    aliases: set[str] = field(default_factory=set)

    @property
    def groups(self) -> set[str]:
        return self.aliases | set(self.tally)

    def add(self, errors: Iterable[Error], slots: range) -> None:
        """Of two looks at one step, the one with more lines of a group counts."""
        counts = Counter[tuple[str, int]]()
        for error in errors:
            if (slot := error.seconds // self.step_seconds) in slots:
                if len(self.examples) < MOST_GROUPS:
                    self.examples.setdefault(error.group, error)
                if len(self.aliases) < MOST_GROUPS:
                    self.aliases.update(error.aliases)
                counts[error.group if error.group in self.examples else REST, slot] += 1
        for (group, slot), count in counts.items():
            self.tally[group][slot] = max(self.tally[group][slot], count)
        self.slots.update(slots)


def frame_of(ask: Ask, slots: Iterable[int], tally: Tally, names: Iterable[str]) -> ServiceFrame:
    """A step that was not read is NaN in every series."""
    groups = {metric_of(group): group for group in (*names, *tally)}
    metrics = (LOGGED_ERRORS, *sorted(groups))
    values = np.full((len(metrics), max(ask.end - ask.first, 0)), np.nan)
    values[:, [slot - ask.first for slot in slots]] = 0
    for row, metric in enumerate(metrics[1:], 1):
        for slot, count in tally.get(groups[metric], {}).items():
            values[row, slot - ask.first] += count
    values[0] += values[1:].sum(axis=0)
    return ServiceFrame(ask.service, metrics, ask.first, ask.step_seconds, values)


def _without_flood(entries: Sequence[Entry], errors: Sequence[Error]) -> str:
    """Filters that leave out the commonest lines. A trace's lines are shared, so they stay."""
    own = {id(entry): error for error in errors for entry in error.entries}
    looked_at = entries[:: max(len(entries) // FLOOD_SAMPLE, 1)]
    common = Counter(
        error.needles[0] if (error := own.get(id(entry))) else needles_of(entry)
        for entry in looked_at
        if id(entry) not in own or len(own[id(entry)].entries) == 1
    )
    return "".join(
        f" !~ {quoted('(?s)' + '.*'.join(map(literal_pattern, needles)))}"
        for needles, count in common.most_common()
        if count >= FLOOD_SHARE * len(looked_at) and len("".join(needles)) > 8
    )


@dataclass(frozen=True)
class Reader:
    api: Api
    deadline: float

    def lines(self, query: str, span: range, limit: int = PAGE) -> Page:
        return self.api.lines(query, span, limit, self.deadline)

    def last_line(self, streams: str, start: int, end: int) -> Entry | None:
        return next(iter(self.lines(streams, nanos(start, end), 1).entries), None)

    def first_line(self, streams: str, start: int, end: int) -> Entry | None:
        page = self.api.lines(streams, nanos(start, end), 1, self.deadline, "forward")
        return next(iter(page.entries), None)

    def _was_regular(self, streams: str, until: int, span: int) -> bool:
        # The span just before a line may hold only the rest of the same burst.
        ends = (until - span * back for back in range(1, REGULAR_SPANS + 1))
        return all(self.last_line(streams, end - span, end) for end in ends)

    def delivered(self, streams: str, service: str, slots: range, step: int) -> range:
        """Less the last slots, if they are silent and the `service`'s streams seldom are.

        Loki answers alike for a shipper that is down and for pods with nothing to say.
        """
        if not slots:
            return slots
        end = slots.stop * step
        last = self.last_line(streams, end - DAY, end)
        heard = last.nanos // NANO if last else slots.start * step - 1
        silence = end - (heard // step + 1) * step
        spans = dict.fromkeys((step, min(silence, HOUR))) if silence else ()
        if any(self._was_regular(service, heard, span) for span in spans):
            return range(slots.start, heard // step + 1)
        return slots

    def _candidates(self, streams: str, span: range) -> tuple[list[Entry], int | None]:
        """The newest lines that may be errors. If there are more, from when on they are whole."""
        pages = [self.lines(query(streams), span) for query in (by_text, by_label)]
        cuts = (min(one.nanos for one in page.entries) for page in pages if page.is_full)
        return [one for page in pages for one in page.entries], max(cuts, default=None)

    def read(self, streams: str, slots: range, pages: int, into: Reading) -> None:
        """Newest first, until the pages are spent. What an error interrupts is kept."""
        step, end = into.step_seconds, slots.stop
        for _ in range(pages):
            if end <= slots.start:
                return
            entries, cut = self._candidates(streams, nanos(slots.start * step, end * step))
            first = slots.start if cut is None else min(cut // NANO // step + 1, end - 1)
            into.add(errors := errors_in(entries), own := range(first, end))
            is_flooded = cut is not None and cut // NANO // step == first
            if is_flooded and (filters := _without_flood(entries, errors)):
                rest, _ = self._candidates(streams + filters, nanos(first * step, end * step))
                into.add(errors_in(rest), own)
            end = first
