"""What people have said of services' time: the marks given here, over the lake's incidents."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from rollwatch.core.marks import Mark, layered
from rollwatch.service.console.catalog import Lake
from rollwatch.store import export, feedback
from rollwatch.store.database import Database


@dataclass(frozen=True)
class Labelled:
    """One row of a service's list. One that came with a dataset has no `mark`."""

    start: int
    end: int
    kind: str
    note: str
    mark: Mark | None
    parts: Sequence[tuple[int, int]]
    """What newer marks have left of it."""
    beneath: Sequence[Mark]


def labelled_ranges(db: Database, lake: Lake) -> dict[str, list[Labelled]]:
    """By service, newest first, as the next ingest will leave them."""
    found, same_range = defaultdict[str, list[Labelled]](list), dict[tuple[str, int, int], Mark]()
    for layer in layered(feedback.whole_marks(db))[::-1]:
        mark, parts = layer.mark, [(one.start, one.end) for one in layer.parts]
        row = Labelled(mark.start, mark.end, mark.kind, mark.comment, mark, parts, layer.beneath)
        found[mark.service].insert(0, row)
        same_range |= {(mark.service, *part): mark for part in parts}
    others = export.other_incidents(db, lake.incidents)
    stored = {(one.service, one.start, one.end): one.type or "" for one in others}
    for (service, start, end), note in stored.items():
        over = [same_range[key]] if (key := (service, start, end)) in same_range else []
        parts = [] if over else [(start, end)]
        found[service].append(Labelled(start, end, "incident", note, None, parts, over))
    return {name: sorted(rows, key=lambda one: -one.start) for name, rows in found.items()}


def standing(rows: Sequence[Labelled], kind: str) -> list[Labelled]:
    return [one for one in rows if one.kind == kind and one.parts]
