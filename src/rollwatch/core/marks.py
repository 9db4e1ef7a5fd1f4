"""Marks on ranges of a service's time. They are layers: a newer one covers, and erases nothing."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

MarkKind = Literal["incident", "false_alarm"]


@dataclass(frozen=True)
class Mark:
    id: int
    service: str
    start: int
    end: int
    kind: MarkKind
    metrics: Sequence[str]
    comment: str
    by: str
    at: float

    def covers(self, older: "Mark") -> bool:
        """It overrules the other kind where they meet, and restates its own on the same range."""
        if self.kind == older.kind:
            return (self.start, self.end) == (older.start, older.end)
        return self.start < older.end and older.start < self.end


@dataclass(frozen=True)
class Layer:
    mark: Mark
    beneath: Sequence[Mark]
    """The newer marks that cover some of it."""

    @property
    def parts(self) -> list[Mark]:
        """What is left of it, and counts."""
        found, start = [], self.mark.start
        for cover in sorted(self.beneath, key=lambda one: one.start):
            found.append((start, cover.start))
            start = max(start, cover.end)
        found.append((start, self.mark.end))
        return [replace(self.mark, start=start, end=end) for start, end in found if start < end]


def layered(marks: Iterable[Mark]) -> list[Layer]:
    """Newest first."""
    newer, layers = defaultdict[str, list[Mark]](list), []
    for mark in sorted(marks, key=lambda one: -one.id):
        layers.append(Layer(mark, [one for one in newer[mark.service] if one.covers(mark)]))
        newer[mark.service].append(mark)
    return layers


def in_force(marks: Iterable[Mark]) -> list[Mark]:
    """The parts that count, by their start."""
    parts = (part for layer in layered(marks) for part in layer.parts)
    return sorted(parts, key=lambda one: (one.start, one.id))
