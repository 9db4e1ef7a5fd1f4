"""One rollout's logged errors, and which of their groups were never written before it.

A week of logs cannot be read whole, so a history may lack a rare group. A group is therefore only
named once a search of that week for its own words has found none of it. Until then it is pooled.
"""

import threading
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rollwatch.core.progress import log
from rollwatch.core.records import ServiceFrame
from rollwatch.core.time import DAY, HOUR
from rollwatch.errors import RollwatchError
from rollwatch.sources.base import Ask
from rollwatch.sources.logs import naming
from rollwatch.sources.logs.groups import NANO, NEVER_MATTERS, Error, errors_in
from rollwatch.sources.logs.naming import MOST_GROUPS, Names
from rollwatch.sources.loki.api import quoted
from rollwatch.sources.loki.reading import Reader, Reading, by_text, frame_of, nanos

SEARCHES_A_READ, HITS, TRACES_A_DAY, AROUND_SECONDS = 10, 500, 4, 2


class Split(NamedTuple):
    """One way to tell the pods apart. Each is a stream selector."""

    new: str
    others: str
    stable: str | None
    """None if the rollout names no stable pods."""


class Frames(NamedTuple):
    live: ServiceFrame
    control: ServiceFrame | None
    samples: dict[str, str]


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
    _has_read_before: bool = False
    _known: set[str] = field(default_factory=set)
    _names: Names = field(default_factory=Names)
    _steps: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    _searched: dict[str, int] = field(default_factory=dict)
    """How many of the spans before the start are known to be without a group."""

    def _find_pods(self, reader: Reader, end: int) -> None:
        """No lines are no errors only if the labels have been seen to match."""
        span = self.start - DAY, end
        self._has_logs = self._has_logs or reader.has_lines(self.streams, *span)
        for split in self.splits if self._has_logs and not self._split else ():
            if any(one and reader.has_lines(one, *span) for one in (split.new, split.stable)):
                self._split = split
                return

    def _before(self) -> list[tuple[str, int, int]]:
        """Newest first. The new pods may have been running for a while at the start."""
        oldest, recent = self.start - self.history_seconds, self.start - HOUR
        days = [(self.streams, max(end - DAY, oldest), end) for end in range(recent, oldest, -DAY)]
        return [(self._split.others if self._split else self.streams, recent, self.start), *days]

    def _learn(self, groups: set[str]) -> None:
        if len(self._known) < 2 * MOST_GROUPS:
            self._known |= groups

    def _was_written(self, reader: Reader, name: str, example: Error, span: int) -> bool:
        streams, *times = self._before()[span]
        pages = []
        for needles in example.needles:
            words = "".join(f" |= {quoted(one)}" for one in needles if one in name)
            query = f"{streams}{words} !~ {quoted(NEVER_MATTERS)}"
            if not (hits := reader.lines(query, nanos(*times), HITS).entries):
                return False
            pages.append(hits)

        def has_it(errors: Sequence[Error]) -> bool:
            groups = {group for one in errors for group in (one.group, *one.aliases)}
            return any(naming.fits(group, name) for group in groups)

        if len(pages) == 1:
            return has_it(errors_in(pages[0]))
        # The trace's lines are entries of their own, so the lines around a hit are read.
        hits = min(pages, key=len)
        hits.sort(key=lambda one: one.nanos)
        unlike = list({one.line: one for one in hits}.values())[-TRACES_A_DAY // 2 :]
        spread = hits[:: -(-len(hits) // TRACES_A_DAY)]
        for at in dict.fromkeys(one.nanos // NANO for one in (*unlike, *spread)):
            around = nanos(at - AROUND_SECONDS, at + AROUND_SECONDS + 1)
            if has_it(errors_in(reader.lines(by_text(streams), around).entries)):
                return True
        return False

    def _search(self, reader: Reader, name: str, example: Error) -> None:
        """It goes on from where time ran out."""
        for span in range(self._searched.get(name, 0), len(self._before())):
            if self._was_written(reader, name, example, span):
                self._known |= {name, example.group}
                return
            self._searched[name] = span + 1
        self._names.new.append(name)

    def _waiting(self, live: Reading) -> dict[str, Error]:
        names, known = naming.folded(live.tally, self._known)
        examples = {names[group]: one for group, one in live.examples.items() if group in names}
        for group, counts in live.tally.items():
            if len(self._steps) < MOST_GROUPS or names[group] in self._steps:
                self._steps[names[group]].update(counts)
        steps = {name: self._steps.get(name, set()) for name in examples}
        waiting = self._names.waiting(steps, known)
        return {name: examples[name] for name in waiting if self._names.has_room(steps[name])}

    def _name_new_groups(self, reader: Reader, live: Reading) -> None:
        if self._waiting(live) and not self._has_read_before:
            # One page settles all the common groups at once.
            streams, start, end = self._before()[0]
            reader.read(streams, range(start, end), 1, before := Reading(step_seconds=1))
            self._learn(before.groups)
            self._has_read_before = True
        for name, example in list(self._waiting(live).items())[:SEARCHES_A_READ]:
            if self._names.has_room(self._steps.get(name, ())):
                self._search(reader, name, example)

    def read(self, reader: Reader, ask: Ask, pages: int) -> Frames:
        self._find_pods(reader, ask.end * ask.step_seconds)
        live, control, split = Reading(ask.step_seconds), Reading(ask.step_seconds), self._split
        if self._has_logs:
            slots = range(ask.first, ask.end)
            reader.read(split.new if split else self.streams, slots, pages, live)
            if split:
                reader.read(split.others, slots, pages, control)
        self._learn(control.groups)
        try:
            self._name_new_groups(reader, live)
        except RollwatchError as error:
            log.warning("Whether an error of %s is new is not known yet: %s", ask.service, error)
        has_control = bool(split and split.stable)
        if has_control:
            # The control shows the judge that these are known, whatever the history holds.
            self._names.add_known(naming.busiest(control.tally, naming.KNOWN))
        names, known = naming.folded({**control.tally, **live.tally}, self._known)
        shown = {*self._names.known, *(self._names.new if has_control else ())}
        own = {group: group for group in names if group in shown}
        shown = {name for name in self._names.new if name not in known}
        own = {group: name for group, name in names.items() if name in shown} | own
        samples = {
            naming.metric_of(own[group]): example.sample
            for group, example in live.examples.items()
            if group in own
        }
        named = (*self._names.new, *self._names.known)
        new, stable = (
            frame_of(ask, one.slots, naming.renamed(one.tally, own), named)
            for one in (live, control)
        )
        return Frames(new, stable if has_control else None, samples)
