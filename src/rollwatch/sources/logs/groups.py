"""Finds the errors among log entries, and names the group of each."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

from rollwatch.core.slices import LONGEST_VALUE, REST
from rollwatch.sources.logs import levels, masking, traces
from rollwatch.sources.logs.levels import Level, Parsed

NANO = 10**9
# The lines of one trace are written at once. A warning must be nearer to be its heading, since it
# makes the trace no error.
TRACE_NANOS, WARNING_NANOS = NANO, NANO // 10
MOST_ENTRIES, CUTS = 2000, 6

MAY_MATTER = (
    r"(?i:err|eror|fatal|ftl|crit|severe|panic|emerg|alert|fail\b|exception|traceback|warn|wrn)"
    r"|^\s|^(goroutine|created by|Caused by|[EFW]\d{4}) |^[\w./*()\[\]%-]+\([^()]*\)$|:\d+:in "
    r'|^([a-z_]\w*\.)*[A-Z]\w*[a-z][\w.:]*(: | \(|$)|"level": ?([0-3]|[56]0|[4-6]\d\d)\b'
)
"""Finds each line that is an error or part of one, and others too. It is valid in Go as well."""
NEVER_MATTERS = r'"(level|severity|levelname)": ?"(?i:info|debug)"|(^| )level=(?i:info|debug) '

_GOES_ON = re.compile(r"\s|$|Caused by: |goroutine \d|created by |\[signal |--- End of ")
_WORDS = re.compile(r"[^\W\d](?:[^\W\d]| (?=[^\W\d]))*")

Needles = tuple[str, ...]
"""Pieces of text that one entry of a group has, in their order."""


class Entry(NamedTuple):
    nanos: int
    line: str
    stream: str = ""
    """Who wrote it. The lines of a trace are only looked for within one stream."""
    labels: Mapping[str, str] = MappingProxyType({})


def _needles(name: str, line: str) -> Needles:
    words = {one for one in _WORDS.findall(name) if len(one) > 1 and one in line}
    return tuple(sorted(sorted(words, key=lambda one: (-len(one), one))[:3], key=line.find))


class Error(NamedTuple):
    group: str
    entries: tuple[Entry, ...]
    text: str
    """Not masked."""
    trace: traces.Trace | None = None
    aliases: tuple[str, ...] = ()
    """The groups that its first lines, or its last, would have if they came without the rest."""

    @property
    def seconds(self) -> int:
        return self.entries[0].nanos // NANO

    @property
    def sample(self) -> str:
        return masking.sample(self.text)

    @property
    def needles(self) -> list[Needles]:
        """Ways to search for its group. Each finds all of it, and may find more."""
        first = self.entries[0].line
        if not (self.trace and self.trace.frame):
            return [_needles(self.group, first)]
        kind, _, place = self.group.partition(" at ")
        if len(self.entries) == 1:
            return [_needles(f"{kind}:{place}", first)]
        return [_needles(place, self.trace.frame.line), _needles(kind, self.trace.line)]


def needles_of(entry: Entry) -> Needles:
    """Those of any line, error or not."""
    parsed = levels.parse(entry.line)
    return _needles(masking.template(parsed.text[parsed.message_at :]), entry.line)


@dataclass
class _Block:
    """An entry, and those that go on from it."""

    head: Parsed
    entries: list[Entry] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    awaits_type: bool = False
    is_go: bool = False

    def add(self, entry: Entry, text: str) -> None:
        self.entries.append(entry)
        self.lines.append(text)
        last = text.rstrip().rpartition("\n")[2]
        if last.endswith(traces.PYTHON_START) or traces.PYTHON_FRAME.match(last):
            self.awaits_type = True
        elif last and not last[0].isspace():
            self.awaits_type = False
        self.is_go |= bool(traces.GO_START.match(text))

    def takes(self, entry: Entry, parsed: Parsed) -> bool:
        text, gap = parsed.text[: traces.LONGEST_LINE], entry.nanos - self.entries[-1].nanos
        if parsed.is_structured or gap > TRACE_NANOS or len(self.entries) >= MOST_ENTRIES:
            return False
        if self.head.level == "other":
            return False
        if _GOES_ON.match(text) or text.startswith(traces.PYTHON_CHAIN):
            return True
        if self.awaits_type and text != traces.PYTHON_START:
            return parsed.level is None or bool(traces.NAMED.match(text))
        if self.is_go and traces.GO_CALL.match(text):
            return True
        if ruby := traces.RUBY_FRAME.match(text):
            return ruby.end() == len(text.rstrip())
        written = [line for line in self.lines[-3:] if line.strip()]
        if text.startswith(traces.PYTHON_START) and written:
            if written[-1].startswith(traces.PYTHON_CHAIN):
                return True
        elif not (traces.EXCEPTION.match(text) or (traces.NAMED.match(text) and not parsed.level)):
            return False
        is_heading = len(self.lines) <= len(written) + 1 == 2 and not self.head.is_structured
        if not is_heading or "\n" in written[0].strip() or traces.EXCEPTION.match(written[0]):
            return False
        return self.head.level == "error" or (self.head.level == "warning" and gap <= WARNING_NANOS)


def _message(block: _Block) -> str:
    first, *rest = "\n".join(block.lines[:3])[block.head.message_at :].split("\n", 2)
    # .NET writes only its category beside the level.
    goes_on = rest and (first.startswith(("fail: ", "crit: ")) or not first.strip(" :-"))
    return f"{first} {rest[0]}" if goes_on else first


def _trace_group(trace: traces.Trace) -> str:
    if not trace.frame:
        return REST
    place = ":".join(filter(None, traces.parts_of(trace.frame)))
    return masking.without_secrets(f"{traces.short_type(trace)} at {place}")[:LONGEST_VALUE].strip()


def _error(block: _Block) -> Error | None:
    head, first = block.head, block.entries[0]
    labelled, beside = levels.in_labels(first.labels) if first.labels else (None, "")
    if (level := head.level or labelled) not in (None, "error"):
        # A shipper gives a trace's lines the level of the line before, or a default.
        if head.level or len(block.entries) == 1:
            return None
        level = None
    own = head.trace or beside
    trace = traces.trace_in("\n".join([*block.lines, own] if own else block.lines))
    heading, entries = head.text.partition("\n")[0], tuple(block.entries)
    if trace is None:
        if head.text[:1].isspace() or not (level or traces.EXCEPTION.match(heading)):
            return None
        message = _message(block)
        text = heading[: head.message_at] + message
        return Error(masking.template(message) or REST, entries, text)
    has_heading = _is_heading(level, heading) and trace.line.strip() not in heading
    text = f"{trace.line.strip()} | {heading}" if has_heading else trace.line
    aliases = () if own else (masking.template(_message(block)), masking.template(trace.line))
    return Error(_trace_group(trace), entries, text, trace, aliases)


def _is_heading(level: Level | None, line: str) -> bool:
    return level is not None and not (line[:1].isspace() or line.startswith(traces.PYTHON_START))


def _blocks(entries: Iterable[Entry]) -> Iterator[_Block]:
    block = None
    for entry in entries:
        parsed = levels.parse(entry.line)
        if not (block and block.takes(entry, parsed)):
            if block:
                yield block
            block = _Block(parsed)
        block.add(entry, parsed.text)
    if block:
        yield block


def errors_in(entries: Iterable[Entry]) -> list[Error]:
    """Oldest first. Entries of one stream with the same time are taken in the order given."""
    streams = defaultdict[str, list[Entry]](list)
    for entry in sorted(entries, key=lambda one: one.nanos):
        streams[entry.stream].append(entry)
    found = (_error(block) for own in streams.values() for block in _blocks(own))
    return sorted(filter(None, found), key=lambda one: one.entries[0].nanos)


def groups_of_halves(error: Error) -> set[str]:
    """What its trace would count as if it were cut in two, as by a client that sends batches."""
    entries = error.entries
    heads = [at for at, one in enumerate(entries) if one.line[:1].strip()][:CUTS]
    near = {at + more for at in (*heads, len(entries) - 3) for more in (0, 1, 2, 3)}
    halves = (
        half
        for cut in near & set(range(1, len(entries)))
        for half in (entries[:cut], entries[cut:])
    )
    return {one.group for half in halves for one in errors_in(half)}
