"""How a service's series belong together: volumes and their shares, sums, and limits."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Floats, Integers, SeriesKey
from rollwatch.core.slices import KINDS_OF_WORK, slice_of
from rollwatch.meaning.names import Name, has_word, parse
from rollwatch.meaning.records import RESOURCES, Meaning
from rollwatch.meaning.slicing import Slicing
from rollwatch.meaning.words import JOBS, REQUESTS
from rollwatch.numerics.counters import increases

Rows = tuple[int, ...]
LIMIT_WORDS = {"max", "limit", "limits", "capacity", "quota", "size"}
USE_WORDS = {"used", "use", "usage", "open", "active", "current", "live"}


class Families(NamedTuple):
    volumes: list[Rows]
    """The series that add up to each. Each service's main volume comes first, and may be empty."""
    volume_service: Integers
    volume_of: Integers
    """For each series."""
    divisor: Integers
    """For a `_sum`, its `_count`. Otherwise -1."""
    limit: Integers


def _nouns(name: Name) -> set[str]:
    return {word.removesuffix("s") for word in name.words.split() if has_word(JOBS, word)}


def _size(history: Floats, meaning: Meaning) -> float:
    values = increases(np.array(history, float)) if meaning.form == "counter" else history
    return float(np.nansum(values)) * meaning.per_step(60)


def _limit_of(row: int, rows: Sequence[int], names: Sequence[Name], meaning: Meaning) -> int:
    """The series that it names, or else the one that says `max` where it says `used`."""
    own, stated = set(names[row].words.split()) - USE_WORDS, meaning.limit and parse(meaning.limit)
    for other in rows if stated or meaning.kind in RESOURCES else ():
        words = set(names[other].words.split())
        alike = words & LIMIT_WORDS and words - LIMIT_WORDS == own
        fits = names[other].words == stated.words if stated else alike
        if fits and other != row and names[other].labels <= names[row].labels:
            return other
    return -1


class _Service:
    """One service's candidates for a volume: the series of one family, whatever their labels."""

    def __init__(
        self,
        rows: Sequence[int],
        names: Sequence[Name],
        meanings: Sequence[Meaning],
        history: Floats,
    ) -> None:
        self._names, self._meanings, groups = names, meanings, defaultdict(list)
        for row in rows:
            groups[names[row].words].append(row)

        def rank(members: Rows) -> tuple[bool, bool, bool, bool, float]:
            own = [meanings[row] for row in members]
            size = sum(_size(history[row], meanings[row]) for row in members)
            return (
                size > 0,
                any(one.declared and one.kind == "traffic" for one in own),
                any(one.kind == "traffic" for one in own),
                has_word(f"{REQUESTS}|rps", names[members[0]].words),
                size,
            )

        self._all = {
            words: members
            for words, group in groups.items()
            if (members := tuple(row for row in group if self._adds_up(row)))
        }
        found = [
            one for one in self._all.values() if any(meanings[row].kind != "errors" for row in one)
        ]
        self._ranked = sorted(found, key=rank, reverse=True) if len(found) > 1 else found
        self._groups, self.main = groups, self._ranked[0] if found else ()

    def _adds_up(self, row: int) -> bool:
        kind = self._meanings[row].kind
        return kind in ("traffic", "work") or (
            kind == "errors" and self._names[row].status == "bad"
        )

    def volume_of(self, row: int) -> Rows:
        name, meaning = self._names[row], self._meanings[row]
        if not meaning.per and len(self._ranked) <= 1 and len(self.main) <= 1:
            return self.main
        if meaning.per:
            per = parse(meaning.per)
            found = (
                rows
                for rows in self._groups.values()
                if per.family in (self._names[rows[0]].words, self._names[rows[0]].family)
            )
            members = tuple(next(found, self.main))
        else:
            # Its own family, such as a histogram's count, and else one of the same jobs.
            near = [one for one in self._ranked if self._names[one[0]].family == name.family]
            near += [one for one in self._ranked if _nouns(self._names[one[0]]) & _nouns(name)]
            members = near[0] if near and meaning.kind not in ("traffic", "work") else self.main
        labels = name.labels | (parse(meaning.per).labels if meaning.per else frozenset())
        labels &= {label for one in members for label in self._names[one].labels}
        return tuple(one for one in members if labels <= self._names[one].labels) or members


def _counted_once(rows: Sequence[int], slicing: Slicing) -> list[int]:
    """Without the slices that repeat a whole, or the slices of another dimension."""
    dimensions: dict[str, str] = {}
    return [
        row
        for row in rows
        if (one := slicing.slices[row]) is None
        or (
            slicing.whole[row] < 0
            and dimensions.setdefault(one.whole, one.dimension) == one.dimension
        )
    ]


def families_of(
    series: Sequence[SeriesKey], meanings: Sequence[Meaning], history: Floats, slicing: Slicing
) -> Families:
    names, by_service = [parse(key.metric) for key in series], defaultdict(list)
    for row, key in enumerate(series):
        by_service[key.service].append(row)
    groups = [by_service[name] for name in sorted(by_service)]
    services = [_Service(_counted_once(rows, slicing), names, meanings, history) for rows in groups]
    by_part = defaultdict(list)
    for row in np.flatnonzero(slicing.part >= 0).tolist():
        by_part[slicing.part[row]].append(row)
    parts = {part: _Service(rows, names, meanings, history) for part, rows in by_part.items()}

    def members_of(row: int, service: _Service) -> Rows:
        part, meaning = parts.get(slicing.part[row]), meanings[row]
        if part and part.main:
            return part.volume_of(row)
        members, named = service.volume_of(row), slice_of(series[row].metric)
        # One route's ratio, times the whole service's requests, would be failures that never were.
        is_narrower = meaning.of_a_part or bool(
            named
            and (part or named.dimension in KINDS_OF_WORK)
            and not (members and names[row].labels <= names[members[0]].labels)
        )
        is_share = meaning.form == "ratio" and meaning.kind in ("errors", "success")
        return () if is_narrower and is_share and not meaning.per else members

    places = {(owner, one.main): owner for owner, one in enumerate(services)}
    volume_of, divisor, limit = np.full((3, len(series)), -1)
    for owner, rows in enumerate(groups):
        counts = {
            (names[row].family, *names[row][-2:]): row
            for row in rows
            if names[row].suffix == "count"
        }
        limits = [row for row in rows if meanings[row].kind == "capacity"]
        for row in rows:
            volume_of[row] = places.setdefault(
                (owner, members_of(row, services[owner])), len(places)
            )
            limit[row] = _limit_of(row, limits, names, meanings[row])
            if meanings[row].is_total:
                divisor[row] = counts.get((names[row].family, *names[row][-2:]), -1)
    owners = np.array([owner for owner, _ in places], np.int64)
    return Families([rows for _, rows in places], owners, volume_of, divisor, limit)
