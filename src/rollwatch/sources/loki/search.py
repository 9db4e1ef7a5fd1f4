"""Whether a group was written in the days before a rollout.

A week of logs cannot be read whole, but Loki can search it for one group's own words.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from rollwatch.core.time import HOUR
from rollwatch.sources.logs import naming
from rollwatch.sources.logs.groups import NANO, NEVER_MATTERS, Entry, Error, errors_in
from rollwatch.sources.loki.api import quoted
from rollwatch.sources.loki.pods import Split
from rollwatch.sources.loki.reading import Reader, by_text, nanos

HITS, TRACES_A_DAY, AROUND_SECONDS, MOST_WITHDRAWN = 500, 4, 2, 20


def _of_group(entries: Iterable[Entry], name: str) -> Iterator[Entry]:
    for error in errors_in(entries):
        if any(naming.fits(group, name) for group in (error.group, *error.aliases)):
            yield error.entries[0]


def _find(reader: Reader, streams: str, span: range, name: str, example: Error) -> Entry | None:
    pages = []
    for needles in example.needles:
        words = "".join(f" |= {quoted(one)}" for one in needles if one in name)
        query = f"{streams}{words} !~ {quoted(NEVER_MATTERS)}"
        if not (hits := reader.lines(query, span, HITS).entries):
            return None
        pages.append(hits)
    if len(pages) == 1:
        return next(_of_group(pages[0], name), None)
    # The trace's lines are entries of their own, so the lines around a few hits are read.
    hits = min(pages, key=len)
    hits.sort(key=lambda one: one.nanos)
    unlike = list({one.line: one for one in hits}.values())[-TRACES_A_DAY // 2 :]
    spread = hits[:: -(-len(hits) // TRACES_A_DAY)]
    for at in dict.fromkeys(one.nanos // NANO for one in (*unlike, *spread)):
        around = range((at - AROUND_SECONDS) * NANO, min((at + AROUND_SECONDS) * NANO, span.stop))
        if found := next(_of_group(reader.lines(by_text(streams), around).entries, name), None):
            return found
    return None


@dataclass
class Search:
    streams: str
    split: Split | None
    before: range
    """In seconds."""
    _withdrawn: dict[str, bool] = field(default_factory=dict)
    _searched: dict[str, int] = field(default_factory=dict)
    """Back to when a group is known not to have been written."""

    def _was_withdrawn(self, reader: Reader, split: Split, revision: str) -> bool:
        """Whether the revision that ran before this one also ran after it."""
        own, start, end = split.only(self.streams, revision), self.before.start, self.before.stop
        first, last = reader.first_line(own, start, end), reader.last_line(own, start, end)
        earlier = first and reader.last_line(self._others(revision), start, first.nanos // NANO)
        if not (last and earlier and (previous := split.revision_of(earlier.labels))):
            return False
        after = last.nanos // NANO + 1
        return bool(reader.last_line(split.only(self.streams, previous), after, end + HOUR))

    def _others(self, *more: str) -> str:
        withdrawn = (revision for revision, was in self._withdrawn.items() if was)
        return self.split.without(self.streams, *withdrawn, *more) if self.split else self.streams

    def _counts(self, reader: Reader, line: Entry) -> bool:
        """The lines of a release that was rolled back do not, or its next attempt would pass."""
        split = self.split
        revision = split and not split.is_stable(line.labels) and split.revision_of(line.labels)
        if not (split and revision) or sum(self._withdrawn.values()) >= MOST_WITHDRAWN:
            return True
        if revision in self._withdrawn:
            return True
        self._withdrawn[revision] = self._was_withdrawn(reader, split, revision)
        return not self._withdrawn[revision]

    def finds(self, reader: Reader, name: str, example: Error) -> bool:
        """Newest first. Asked again, it goes on from where time ran out."""
        while (end := self._searched.get(name, self.before.stop)) > self.before.start:
            # The new pods may have been running for a while at the start.
            is_last_hour = end == self.before.stop
            streams = self._others(*[self.split.new] if self.split and is_last_hour else [])
            start = max(
                end - (HOUR if is_last_hour else reader.api.span_seconds), self.before.start
            )
            if (line := _find(reader, streams, nanos(start, end), name, example)) is None:
                self._searched[name] = start
            elif self._counts(reader, line):
                return True
        return False
