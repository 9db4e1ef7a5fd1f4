"""Pushed log lines as points. A line that is sent again changes nothing."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rollwatch.core.slices import LOGGED_ERRORS, REST, history_steps
from rollwatch.core.time import WEEK, iso
from rollwatch.errors import InputError
from rollwatch.service.deployments.opening import check_services, check_size
from rollwatch.settings.service import Limits
from rollwatch.sources.logs import naming
from rollwatch.sources.logs.groups import NANO, Entry, errors_in, groups_of_halves
from rollwatch.sources.logs.naming import MOST_GROUPS, Names, Tally
from rollwatch.store import logs
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record
from rollwatch.store.logs import Logbook
from rollwatch.store.points import Points
from rollwatch.store.recording import Size

PARTS = ("history", "control", "live")
# Of one group in one step, so many lines are counted. Beyond the total, one stands for them all.
MOST_A_STEP, MOST_DIGESTS = 1000, 100_000


class Line(NamedTuple):
    """An error, with nothing left of its text."""

    seconds: int
    group: str
    digest: str


@dataclass
class Batch:
    """What one request has of one service's new pods, its stable pods or its history."""

    first: int
    last: int
    """The times of its lines of any level."""
    errors: list[Line] = field(default_factory=list)
    samples: dict[str, str] = field(default_factory=dict)
    aliases: dict[str, set[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, entries: Sequence[Entry]) -> "Batch":
        times = [one.nanos // NANO for one in entries]
        batch = cls(min(times), max(times))
        for error in errors_in(entries):
            if error.group not in batch.samples and len(batch.samples) < MOST_GROUPS:
                batch.samples[error.group] = error.sample
                batch.aliases[error.group] = groups_of_halves(error)
            group, first = error.group if error.group in batch.samples else REST, error.entries[0]
            batch.aliases.setdefault(group, set()).update(error.aliases)
            # So short that no guess at a secret in the line can be confirmed by it.
            own = hashlib.blake2b(first.line.encode(errors="replace"), digest_size=1).hexdigest()
            whose = f"{first.nanos} {first.stream} {own}".encode(errors="replace")
            digest = hashlib.blake2b(whose, digest_size=4).hexdigest()
            batch.errors.append(Line(error.seconds, group, digest))
        return batch


class Lines(NamedTuple):
    batches: Mapping[tuple[str, str], Batch]
    """By service and part."""
    history_start: int | None = None


def _slot(record: Record, part: str, seconds: int) -> int:
    first, slot = record.begins // record.step_seconds, seconds // record.step_seconds
    return min(slot, first - 1) if part == "history" else max(slot, first)


def _widen(book: Logbook, record: Record, part: str, *times: int) -> None:
    slots = [*book.spans.get(part, ()), *(_slot(record, part, one) for one in times)]
    # A history runs up to the start, and the pods' lines from there.
    slots.append(_slot(record, part, record.start if part == "history" else record.begins))
    book.spans[part] = [min(slots), max(slots)]


def _enter(book: Logbook, record: Record, sent_as: str, batch: Batch) -> None:
    def part_at(seconds: int) -> str:
        return "history" if seconds < record.start else sent_as

    for seconds in (batch.first, batch.last):
        _widen(book, record, part_at(seconds), seconds)
    # Digests of a week would be too many, so a step of the history counts as it is sent at once.
    counts = Counter(
        (part, group, str(_slot(record, part, seconds)), "" if part == "history" else digest)
        for seconds, group, digest in batch.errors
        for part in [part_at(seconds)]
    )
    room = MOST_DIGESTS - sum(
        len(cell)
        for part in ("live", "control")
        for slots in book.counts.get(part, {}).values()
        for cell in slots.values()
    )
    for (part, group, slot, digest), count in counts.items():
        groups = book.counts.setdefault(part, {})
        name = group if group in groups or len(groups) < MOST_GROUPS else REST
        cell = groups.setdefault(name, {}).setdefault(slot, {})
        if digest in cell or not cell or (len(cell) < MOST_A_STEP and room > 0):
            room -= bool(digest) and digest not in cell
            cell[digest] = max(cell.get(digest, 0), count)
    live = book.counts.get("live", {})
    book.samples = {one: line for one, line in batch.samples.items() if one in live} | book.samples
    known = {group for part, group, _, _ in counts if part != "live"}
    aliases = sorted(alias for group in known for alias in batch.aliases.get(group, ()))
    book.aliases = list(dict.fromkeys([*book.aliases, *aliases]))[: 2 * MOST_GROUPS]


def _tally(book: Logbook, part: str) -> Tally:
    return {
        group: Counter({int(slot): sum(cell.values()) for slot, cell in slots.items()})
        for group, slots in book.counts.get(part, {}).items()
    }


def _series(book: Logbook, tallies: Mapping[str, Tally], judged_from: int) -> dict[str, str]:
    """Gives series to the groups that should have one, and returns all that have.

    The judge may not be given the history before `judged_from`, so what is older stays pooled.
    """
    live, names = tallies["live"], Names(book.new, book.known)
    written = {*tallies["history"], *tallies["control"]}
    lately = (group for group, slots in tallies["history"].items() if max(slots) >= judged_from)
    shown = {*lately, *tallies["control"]}
    folded, known = naming.folded(live, {*written, *book.aliases})
    steps = naming.renamed(live, folded)
    for name in names.waiting(steps, known):
        if names.has_room(steps[name]):
            names.new.append(name)
    # These reach the memory too, so that a later rollout with no history knows them.
    names.add_known(one for one in naming.busiest(live, len(live)) if one in shown)
    book.new, book.known = names.new, names.known
    groups = {**tallies["history"], **tallies["control"], **live}
    own = names.of(groups, {*written, *book.aliases}, shown)
    for group in own.keys() & book.samples.keys():
        book.samples.setdefault(own[group], book.samples[group])
    return own


def _values(
    book: Logbook, tally: Tally, slots: range, dense: bool
) -> Iterator[tuple[str, int, float]]:
    whole = sum(tally.values(), Counter[int]())
    for group in dict.fromkeys((*book.new, *book.known, *tally, REST)):
        counts, metric = tally.get(group, Counter()), naming.metric_of(group)
        # Zeros too, since a group's lines may have moved between the pool and its own series.
        own = slots if dense else whole if group == REST else counts
        yield from ((metric, slot, counts[slot]) for slot in own)
    yield from ((LOGGED_ERRORS, slot, whole[slot]) for slot in slots)


def _points(book: Logbook, record: Record, service: str, limits: Limits) -> Points:
    step, first = record.step_seconds, record.begins // record.step_seconds
    tallies = {part: _tally(book, part) for part in PARTS}
    own = _series(book, tallies, first - history_steps(limits.series, True, step))
    oldest = first - WEEK // step
    spans = {part: range(max(low, oldest), high + 1) for part, (low, high) in book.spans.items()}
    steps = max(one.stop for one in spans.values()) - first
    cells = sum(map(len, spans.values())) + steps * (len(book.new) + len(book.known))
    check_size(Size(0, steps, cells), limits)

    def of(*parts: str) -> Iterable[tuple[str, str, int, float]]:
        for part in filter(spans.__contains__, parts):
            tally = naming.renamed(tallies[part], own)
            for metric, slot, count in _values(book, tally, spans[part], part != "history"):
                if slot in spans[part]:
                    yield service, metric, slot * step, count

    return Points.of(of("history", "live"), of("control"))


def taken_in(
    db: Database, record: Record, lines: Lines, limits: Limits
) -> tuple[Points, dict[str, Logbook]]:
    """All points of the services that lines came for, and their logbooks with those lines."""
    check_services(record.services, (service for service, _ in lines.batches), "lines")
    since = lines.history_start
    if since is not None and since >= record.start:
        raise InputError(f"history_start: it must be before the start, {iso(record.start)}")
    services = {service for service, _ in lines.batches} if since is None else record.services
    books = {service: logs.find(db, record.id, service) for service in sorted(services)}
    for (service, part), batch in lines.batches.items():
        if part == "history" and batch.last >= record.start:
            raise InputError(f"history: a line is from after the start, {iso(record.start)}")
        _enter(books[service], record, part, batch)
    for book in books.values() if since is not None else ():
        _widen(book, record, "history", since or 0)
    return Points.joined([_points(books[one], record, one, limits) for one in books]), books
