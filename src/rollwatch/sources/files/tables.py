"""Reads the small tables of a dataset: deployments, labels, incidents, and so on."""

import re
from collections.abc import Collection, Hashable, Iterator
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np
import pyarrow as pa

from rollwatch.core.dates import MICROS
from rollwatch.core.records import (
    FAULTY,
    UNSURE,
    Dependency,
    Deployment,
    Flags,
    Incident,
    Label,
    Split,
    incident_order,
)
from rollwatch.core.slices import spaced_list
from rollwatch.core.time import DAY, iso
from rollwatch.errors import shown
from rollwatch.sources.files.formats.columns import Shape, other_columns
from rollwatch.sources.files.formats.numbers import MISSING, NumberReader, parse_number
from rollwatch.sources.files.formats.table import Chunk, Table, plain
from rollwatch.sources.files.formats.times import TimeReader
from rollwatch.sources.files.formats.units import NAMES, UNITS
from rollwatch.sources.files.hindsight import is_hindsight, outcome_of

DEPLOYMENTS = Shape(("deployment_id", "services", "start", "end"), ("split", "outcome"))
LABELS = Shape(("deployment_id", "score"), ("labeler", "labelled_at"))
INCIDENTS = Shape(("services", "start", "end"), ("type", "metrics"))
DEFINITIONS = Shape(("metric", "definition"))
DEPENDENCIES = Shape(("caller", "callee"))
SPLIT_NAMES: dict[str, Split] = {
    "train": "train",
    "training": "train",
    "validation": "validation",
    "valid": "validation",
    "val": "validation",
    "test": "test",
    "testing": "test",
}
Record = TypeVar("Record")

# A label's value may have spaces, in quotes or before the brace that ends the name.
WORD = re.compile(r'[^\s{]*\{(?:"(?:[^"\\]|\\.)*"|[^"])*?\}(?!\S)|\S+')


class _Sheet:
    """A small table, whole, with its columns by role."""

    def __init__(self, table: Table, shape: Shape) -> None:
        self.roles = shape.roles(table)
        chunks = list(table.chunks())
        parts = zip(*(chunk.columns for chunk in chunks), strict=True)
        columns = [pa.concat_arrays(part) for part in parts]
        rows = np.concatenate([np.empty(0, dtype=np.int64), *(chunk.rows for chunk in chunks)])
        self.chunk = Chunk(columns or [pa.array([], pa.string())] * len(table.header), rows)
        self.table = replace(table, chunks=lambda: iter([self.chunk]))

    @property
    def rows(self) -> list[int]:
        return list(self.chunk.rows.tolist())

    def cells(self, index: int) -> list[str]:
        return [plain(cell or "") for cell in self.table.text(self.chunk, index).to_pylist()]

    def column(self, role: str) -> list[str]:
        return self.cells(self.roles[role]) if role in self.roles else [""] * len(self.chunk.rows)

    def names(self, role: str) -> list[str]:
        """A column in which no cell may be empty."""
        cells = self.column(role)
        if "" in cells:
            raise self.table.fault(self.rows[cells.index("")], f"{role} is empty")
        return cells

    def filled(self, role: str) -> Flags:
        return np.array([not _is_blank(cell) for cell in self.column(role)], dtype=bool)

    def _seconds(self, reader: TimeReader, index: int, wanted: Flags) -> list[int]:
        """-1 where it is not wanted."""
        times = np.full(len(wanted), -1)
        if wanted.any():
            columns = [column.filter(wanted) for column in self.chunk.columns]
            times[wanted] = reader.read(Chunk(columns, self.chunk.rows[wanted]), index) // MICROS
        return list(times.tolist())

    def times(self, role: str) -> list[int | None]:
        """An optional column, in which any cell may be empty."""
        if not (filled := self.filled(role)).any():
            return [None] * len(filled)
        index = self.roles[role]
        found = self._seconds(TimeReader(self.table, (index,)), index, filled)
        return [None if one < 0 else one for one in found]

    def ranges(self, last: int) -> Iterator[tuple[int, int]]:
        """Each row's start and end. One with no end lasts until `last`."""
        indices = self.roles["start"], self.roles["end"]
        reader, ended = TimeReader(self.table, indices), self.filled("end")
        starts = self._seconds(reader, indices[0], np.ones_like(ended))
        ends = self._seconds(reader, indices[1], ended)
        if not ended.all():
            self.table.note("rows with no end were taken to last until the metrics end.")
        for row, start, end in zip(self.rows, starts, ends, strict=True):
            if 0 <= end < start:
                raise self.table.fault(
                    row,
                    f"the end, {iso(end)}, is before the start, {iso(start)}. Correct it, or check "
                    "data.timezone and data.date_order",
                )
            yield start, max(start, last) if end < 0 else end


class _Unique(Generic[Record]):
    """Keeps one record for each key. Repeats are harmless, but contradictions are not."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self.records: dict[Hashable, Record] = {}
        self.rows: dict[Hashable, int] = {}

    def add(self, key: Hashable, record: Record, row: int, what: str) -> None:
        rule = self._table.settings.duplicates
        if key not in self.records or rule == "last":
            self.records[key], self.rows[key] = record, row
        elif self.records[key] != record and rule != "first":
            raise self._table.fault(
                row,
                f"{what} differs from the one in {self._table.counted_in} {self.rows[key]}. Remove "
                "one, or set data.duplicates to first or last",
            )


def _is_blank(cell: str) -> bool:
    return cell.casefold() in MISSING or cell == "NaT"


def _listed(cell: str, known: Collection[str], renamed: dict[str, str]) -> tuple[str, ...]:
    """The names in a cell. Spaces part them, and so do commas unless a known name has them."""
    if renamed.get(cell, cell) in known:
        return (renamed.get(cell, cell),)
    names: list[str] = []
    spaced = {spaced_list([name]): name for name in known if " " in name} if "%20" in cell else {}
    for word in (spaced.get(word, word) for word in WORD.findall(cell)):
        whole = word in known or word in renamed or "{" in word
        names += [word] if whole else [part.strip("[]\"'") for part in re.split("[,;|]", word)]
    return tuple(dict.fromkeys(renamed.get(name, name) for name in names if name))


def _metadata_column(sheet: _Sheet, index: int, numbers: NumberReader) -> list[float | str | None]:
    """Numbers if every cell is one, and otherwise text. `007` is text."""
    cells = sheet.cells(index)
    filled = {cell for cell in cells if not _is_blank(cell)}
    wordy = any(re.match(r"0\d|[a-zA-Z]", cell) for cell in filled)
    for mark in "" if wordy or not filled else ".,":
        if all(parse_number(cell, mark) for cell in filled):
            values, units = numbers.read(sheet.chunk, index)
            if units is not None:
                values = values * [float(UNITS[NAMES[code]].factor) for code in units]
            return [None if np.isnan(value) else value for value in values.tolist()]
    return [cell or None for cell in cells]


def _metadata(sheet: _Sheet) -> list[dict[str, float | str]]:
    table = sheet.table
    indices = other_columns(table, list(sheet.roles.values()))
    numbers, columns = NumberReader(table, indices), {}
    for index in indices:
        name = table.header[index]
        if name in columns:
            raise table.fault(table.header_row, f"two columns are named {shown(name)}. Remove one")
        if is_hindsight(name, sheet.cells(index)):
            table.note(f"column {shown(name)} is not known at the start, so no model sees it.")
        else:
            columns[name] = _metadata_column(sheet, index, numbers)
    return [
        {name: value for name, column in columns.items() if (value := column[at]) is not None}
        for at in range(len(sheet.rows))
    ]


def _outcomes(sheet: _Sheet) -> list[str | None]:
    """A column that the settings name as the outcome has the only say."""
    table = sheet.table
    chosen = "outcome" in table.settings.columns and "outcome" in sheet.roles
    indices = [] if chosen else other_columns(table, list(sheet.roles.values()))
    others = {table.header[index]: sheet.cells(index) for index in indices}
    return [
        outcome_of(
            "" if _is_blank(stated) else stated,
            {name: cells[at] for name, cells in others.items() if not _is_blank(cells[at])},
        )
        for at, stated in enumerate(sheet.column("outcome"))
    ]


def read_deployments(
    table: Table, services: Collection[str], last: int
) -> tuple[list[Deployment], dict[str, str]]:
    """The deployments in order of start, and where each is in the file.

    One with no end is still running, if it started within a day of `last`, when the metrics end.
    """
    sheet, unique = _Sheet(table, DEPLOYMENTS), _Unique[Deployment](table)
    columns = (sheet.names("deployment_id"), sheet.names("services"), sheet.ranges(last))
    extras = (sheet.column("split"), _outcomes(sheet), _metadata(sheet), sheet.filled("end"))
    for row, name, listed, (start, end), split, outcome, metadata, ended in zip(
        sheet.rows, *columns, *extras, strict=True
    ):
        if not ended and end - start > DAY:
            table.note(f"deployment {shown(name)} never ended, and was left out.")
            continue
        if end - start > table.settings.limits.deployment_days * DAY:
            raise table.fault(
                row,
                f"from {iso(start)} to {iso(end)} is too long for a deployment. Correct it, or "
                "raise data.limits.deployment_days",
            )
        fixed = not _is_blank(split)
        if fixed and split.lower() not in SPLIT_NAMES:
            raise table.fault(row, f"the split {shown(split)} is not train, validation or test")
        deployment = Deployment(
            id=name,
            services=_listed(listed, services, table.settings.rename_services),
            start=start,
            end=end,
            split=SPLIT_NAMES.get(split.lower(), "train"),
            metadata=metadata,
            outcome=outcome if ended else "unknown",
            fixed_split=fixed,
        )
        unique.add(name, deployment, row, f"deployment {shown(name)}")
    places = {str(name): table.place(row) for name, row in unique.rows.items()}
    return sorted(unique.records.values(), key=lambda each: (each.start, each.id)), places


def read_labels(table: Table) -> list[Label]:
    sheet, unique = _Sheet(table, LABELS), _Unique[Label](table)
    columns = (sheet.names("deployment_id"), sheet.column("labeler"), sheet.column("score"))
    times = sheet.times("labelled_at")
    for row, at, name, labeler, cell in zip(sheet.rows, times, *columns, strict=True):
        if _is_blank(cell):
            table.note("rows with no score were left out.")
            continue
        score, unit = parse_number(cell, "," if "," in cell else ".") or (np.nan, "")
        if unit or cell.isalpha() or score not in range(UNSURE, FAULTY + 1):
            raise table.fault(
                row,
                f"the score {shown(cell)} is not a whole number from -1 to 3 (-1 unsure, 0 normal, "
                "1 likely normal, 2 likely faulty, 3 faulty). Correct it, or data.columns.score",
            )
        label = Label(name, labeler or "unnamed", int(score), at)
        what = f"the score of {shown(name)} by {shown(label.labeler)}"
        unique.add((name, label.labeler), label, row, what)
    return sorted(unique.records.values(), key=lambda each: (each.deployment_id, each.labeler))


def read_incidents(
    table: Table, services: Collection[str], metrics: set[str], renamed: dict[str, str], last: int
) -> list[Incident]:
    sheet, settings = _Sheet(table, INCIDENTS), table.settings
    columns = (sheet.names("services"), sheet.ranges(last), sheet.column("type"))
    incidents = {
        Incident(service, start, end, kind or None, _listed(cause, metrics, renamed))
        for listed, (start, end), kind, cause in zip(*columns, sheet.column("metrics"), strict=True)
        for service in _listed(listed, services, settings.rename_services)
    }
    return sorted(incidents, key=incident_order)


def read_definitions(table: Table, renamed: dict[str, str]) -> dict[str, str]:
    sheet = _Sheet(table, DEFINITIONS)
    pairs = zip(sheet.names("metric"), sheet.column("definition"), strict=True)
    return {renamed.get(metric, metric): text for metric, text in pairs if text}


def read_dependencies(table: Table, services: Collection[str]) -> list[Dependency]:
    sheet, renamed = _Sheet(table, DEPENDENCIES), table.settings.rename_services
    found = {
        Dependency(caller, callee)
        for callers, callees in zip(sheet.names("caller"), sheet.names("callee"), strict=True)
        for caller in _listed(callers, services, renamed)
        for callee in _listed(callees, services, renamed)
    }
    if unknown := sorted({name for one in found for name in vars(one).values()} - set(services)):
        more = f" and {len(unknown) - 1} more" if unknown[1:] else ""
        table.note(f"there are no metrics of {shown(unknown[0])}{more}, so none can be blamed.")
    return sorted(found)
