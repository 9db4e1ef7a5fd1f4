"""One rollout's logged errors, and which of their groups have a series.

A history may lack a rare group, which would then seem new. So a group is only named once a search
has not found it in the days before, or where the control shows that it is known.
"""

import threading
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import ServiceFrame
from rollwatch.core.slices import REST
from rollwatch.core.time import DAY, HOUR
from rollwatch.errors import RollwatchError
from rollwatch.sources.base import Ask
from rollwatch.sources.logs import naming
from rollwatch.sources.logs.groups import Error
from rollwatch.sources.logs.naming import MOST_GROUPS, Names
from rollwatch.sources.loki.pods import Split
from rollwatch.sources.loki.reading import Reader, Reading, frame_of
from rollwatch.sources.loki.search import Search


class Frames(NamedTuple):
    live: ServiceFrame
    control: ServiceFrame | None
    samples: dict[str, str]
    fault: RollwatchError | None = None


@dataclass
class Rollout:
    """All of this can be read again. The caller holds `turn`."""

    streams: str
    splits: Sequence[Split]
    start: int
    history_seconds: int
    turn: threading.Lock = field(default_factory=threading.Lock)
    unclaimed: tuple[Ask, float, Frames] | None = None
    """The other part of the last answer, and when that was read."""
    _has_logs: bool = False
    _split: Split | None = None
    _stable: str | None = None
    """The streams of the pods beside the new ones."""
    _search: Search | None = None
    _known: set[str] = field(default_factory=set)
    _names: Names = field(default_factory=Names)
    _steps: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))

    def _find_pods(self, reader: Reader, end: int) -> None:
        """No lines are no errors only if the labels have been seen to match."""
        span, streams = (self.start - DAY, end), self.streams
        for split in () if self._split else self.splits:
            if split.stable and reader.last_line(split.only(streams, split.stable), *span):
                self._split, self._stable = split, split.only(streams, split.stable)
            elif reader.last_line(split.only(streams, split.new), *span):
                self._split, self._stable = split, split.without(streams, split.new)
            if self._split:
                self._search = None
                break
        self._has_logs = self._has_logs or bool(self._split or reader.last_line(streams, *span))

    def _learn(self, groups: set[str]) -> None:
        if len(self._known) < 2 * MOST_GROUPS:
            self._known |= groups

    def _waiting(self, live: Reading) -> dict[str, Error]:
        names, known = naming.folded(live.tally, self._known)
        examples = {names[group]: one for group, one in live.examples.items() if group in names}
        for group, counts in live.tally.items():
            if len(self._steps) < MOST_GROUPS or names[group] in self._steps:
                self._steps[names[group]].update(counts)
        steps = {name: self._steps.get(name, set()) for name in examples}
        waiting = self._names.waiting(steps, known)
        return {name: examples[name] for name in waiting if self._names.has_room(steps[name])}

    def _name_new_groups(self, reader: Reader, live: Reading, most: int) -> None:
        if not self._waiting(live):
            return
        if self._search is None:
            # One page settles all the common groups at once.
            recent, before = range(self.start - HOUR, self.start), Reading(step_seconds=1)
            reader.read(self._stable or self.streams, recent, 1, before)
            self._learn(before.groups)
            days = range(self.start - self.history_seconds, self.start)
            self._search = Search(self.streams, self._split, days)
        for name, example in list(self._waiting(live).items())[:most]:
            if not self._names.has_room(self._steps.get(name, ())):
                continue
            if self._search.finds(reader, name, example):
                self._known |= {name, example.group}
            else:
                self._names.new.append(name)

    def read(self, reader: Reader, ask: Ask, pages: int) -> Frames:
        """It reads so many pages of each part, and searches for as many groups."""
        self._find_pods(reader, ask.end * ask.step_seconds)
        live, control, split = Reading(ask.step_seconds), Reading(ask.step_seconds), self._split
        slots, step = range(ask.first, ask.end), ask.step_seconds
        if self._has_logs:
            new = split.only(self.streams, split.new) if split else self.streams
            reader.read(new, reader.delivered(new, self.streams, slots, step), pages, live)
        if self._stable:
            reader.read(self._stable, slots, pages, control)
        self._learn(control.groups)
        fault = None
        try:
            self._name_new_groups(reader, live, pages)
        except RollwatchError as error:
            fault = error
        has_control = bool(split and split.stable)
        if has_control:
            self._names.add_known(naming.busiest(control.tally, naming.KNOWN))
        # Zeros too, since a group's lines may have moved between the pool and its own series.
        named = (*self._names.new, *self._names.known, *[REST] * self._has_logs)
        own = self._names.of({**control.tally, **live.tally}, self._known, control.tally.keys())
        if not has_control:
            own = {group: name for group, name in own.items() if group not in self._known}
        samples = {
            naming.metric_of(own[group]): example.sample
            for group, example in live.examples.items()
            if group in own
        }
        frames = [
            frame_of(ask, one.slots, naming.renamed(one.tally, own), named)
            for one in (live, control)
        ]
        if fault:
            # A new group may lie in the pool, so the verdict must not say that all was looked at.
            frames[0].values[0] = np.nan
        return Frames(frames[0], frames[1] if has_control else None, samples, fault)
