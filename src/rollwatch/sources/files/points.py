"""Sorts the points of metrics files by service, so that one service at a time is in memory."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rollwatch.core.records import Floats, Integers
from rollwatch.core.slices import LABELS, NODE, dimension_of
from rollwatch.errors import shown
from rollwatch.sources.files.formats.columns import Shape, other_columns, simplified
from rollwatch.sources.files.formats.names import Namer, labelled
from rollwatch.sources.files.formats.numbers import NumberReader, Numbers, parse_number
from rollwatch.sources.files.formats.table import Chunk, Table, distinct, is_text, plain
from rollwatch.sources.files.formats.times import TimeReader, is_clock
from rollwatch.sources.files.spill import Parked, Spill

METRICS = Shape(("timestamp",), ("service", "metric", "value"))
PODS = Shape(("timestamp", "deployment_id"), ("pods", "service", "metric", "value"))
LONGEST_NAME = 1_000
# A number in an unknown unit, as opposed to an address, a date or a version.
NUMBER_LIKE = re.compile(r"[<>~(+-]?\d[\d, ]*(\.\d+)?\D*")
LABEL_COLUMN = re.compile(
    r"(http|grpc)?(request|response)?((status)?code(class)?|status(class)?|route|method)"
    r"|outcome|result|endpoint|path|uri|handler|operation|quantile"
)
# These may as well be a remark on each row.
REMARKS = ("status", "outcome", "result")


class Owner(NamedTuple):
    """Whose series they are: a service's, or those of one deployment's pods."""

    service: str
    deployment_id: str = ""
    pods: str = ""


class Piece(NamedTuple):
    """Some points of one series. Times are in microseconds."""

    table: Table
    rows: Integers
    times: Integers
    values: Floats
    units: NDArray[np.int16] | None


@dataclass(frozen=True, slots=True)
class _Block:
    """One owner's share of a chunk: a matrix, or runs of one metric that end at `ends`."""

    table: Table
    metrics: tuple[str, ...]
    rows: Parked
    times: Parked
    values: Parked
    units: Parked | None
    ends: Integers | None


def _folded(metric: str) -> str:
    """A label's value is data, in which case matters."""
    name, brace, labels = metric.partition("{")
    return name.casefold() + brace + labels


class Points:
    """All points that have been read, by owner. Add them all before asking for any."""

    def __init__(self) -> None:
        self._spill = Spill()
        self._blocks: dict[Owner, list[_Block]] = defaultdict(list)
        self._metric_lists: dict[tuple[str, ...], tuple[str, ...]] = {}
        self.units_by_series: dict[tuple[Owner, str], str] = {}
        """What a column of units says."""
        self.with_units: set[Owner] = set()
        """Those with a unit in any cell."""

    @cached_property
    def _header_spellings(self) -> dict[str, str]:
        """One spelling for names that differ only in case, unless one file has both."""
        spellings = defaultdict(set)
        apart = set()
        for metrics in self._metric_lists:
            counts = Counter(_folded(metric) for metric in set(metrics))
            apart |= {folded for folded, count in counts.items() if count > 1}
            for metric in metrics:
                spellings[_folded(metric)].add(metric)
        return {
            name: max(names)
            for folded, names in spellings.items()
            if folded not in apart
            for name in names
        }

    @property
    def owners(self) -> list[Owner]:
        return sorted(self._blocks)

    def add(
        self, owner: Owner, metrics: tuple[str, ...], piece: Piece, ends: Integers | None = None
    ) -> None:
        put, metrics = self._spill.put, self._metric_lists.setdefault(metrics, metrics)
        arrays = put(piece.rows), put(piece.times), put(piece.values)
        units = None if piece.units is None else put(piece.units)
        if units is not None:
            self.with_units.add(owner)
        self._blocks[owner].append(_Block(piece.table, metrics, *arrays, units, ends))

    def of(self, owner: Owner) -> dict[str, list[Piece]]:
        """An owner's points by metric, in the order in which they were read."""
        pieces = defaultdict(list)
        spellings = self._header_spellings
        for block in self._blocks[owner]:
            rows, times, values = map(self._spill.get, (block.rows, block.times, block.values))
            units = None if block.units is None else self._spill.get(block.units)
            ends = [] if block.ends is None else [0, *block.ends.tolist()]
            for index, metric in enumerate(block.metrics):
                run = slice(*ends[index : index + 2]) if ends else slice(None)
                cells: Any = run if ends else index
                its_units = None if units is None else units[cells]
                piece = Piece(block.table, rows[run], times[run], values[cells], its_units)
                pieces[metric if ends else spellings.get(metric, metric)].append(piece)
        return pieces


def _groups(codes: Integers, count: int) -> list[Integers]:
    """The rows that have each code, in their order."""
    order = np.argsort(codes.astype(np.min_scalar_type(count)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(codes, minlength=count))[:-1])


def _with_date_and_time_joined(table: Table) -> Table:
    names = [simplified(name) for name in table.header]
    if "date" not in names or "time" not in names:
        return table
    date, time = names.index("date"), names.index("time")
    first = next(table.chunks(), None)
    if first is None or not is_clock(table, first, time):
        return table

    def chunks() -> Iterator[Chunk]:
        for chunk in table.chunks():
            columns = list(chunk.columns)
            parts = table.text(chunk, date), table.text(chunk, time)
            columns[time] = pc.binary_join_element_wise(*parts, " ")
            del columns[date]
            yield Chunk(columns, chunk.rows)

    return replace(table, header=table.header[:date] + table.header[date + 1 :], chunks=chunks)


def _holds_measurements(table: Table, index: int) -> bool:
    """Whether a column is a metric that happens to have a name like `app`."""
    chunk = next(table.chunks(), None)
    if chunk is None or simplified(table.header[index]).startswith(("service", "metric")):
        return False
    cells = [plain(cell) for cell in distinct(table.text(chunk, index))[0]]
    if not all(parse_number(cell, ".") or parse_number(cell, ",") for cell in cells):
        return False
    fractions = any(re.search(r"\d[.,]\d", cell) for cell in cells)
    return fractions or len(cells) > max(len(chunk.rows) / 2, 10)


def _roles(table: Table, shape: Shape) -> dict[str, int]:
    """A long table has the roles `metric` and `value`, and a wide one has neither."""
    roles = shape.find(table.header, table.settings)
    if "metric" in roles and simplified(table.header[roles["metric"]]).startswith("metric"):
        shape = Shape((*shape.required, "value"), shape.optional)
    roles = shape.roles(table)
    for role in {"service", "metric"} & set(roles) - set(table.settings.columns):
        if _holds_measurements(table, roles[role]):
            del roles[role]
    if "metric" in roles and "value" in roles:
        return roles | Shape((), ("unit",)).find(table.header, table.settings)
    return {role: index for role, index in roles.items() if role not in ("metric", "value")}


def _holds_names(table: Table, chunk: Chunk, index: int) -> bool:
    """In a wide table, a column `queue` of numbers is a queue's length."""
    cells = set(map(plain, distinct(table.text(chunk, index))[0])) - {
        *table.settings.missing_values
    }
    return any(
        cell
        and not (parse_number(cell, ".") or parse_number(cell, ",") or NUMBER_LIKE.fullmatch(cell))
        for cell in cells
    )


def _slice_columns(table: Table, chunk: Chunk, free: list[int], long: bool) -> dict[str, int]:
    """By label, the columns that may name a pod, a queue or the like, the least telling first."""
    found: dict[str, int] = {}
    for index in free if table.settings.duplicates == "refuse" else ():
        name = simplified(table.header[index])
        label = "node" if re.fullmatch(NODE, name) else dimension_of(name)
        if label and label != "message" and (long or _holds_names(table, chunk, index)):
            # A pod's name says more than its host or its address.
            found[label] = index if "pod" in name else found.get(label, index)
    order = ["node", "zone", "pod", *reversed(LABELS)]
    return dict(sorted(found.items(), key=lambda pair: order.index(pair[0])))


def _label_columns(table: Table, roles: dict[str, int]) -> dict[str, int]:
    """The columns that tell one metric's series apart, such as a status code or a route."""
    free = [
        index
        for index in other_columns(table, list(roles.values()))
        if table.header[index] not in table.settings.ignore_labels
        and (
            LABEL_COLUMN.fullmatch(name := simplified(table.header[index]))
            or dimension_of(name)
            or re.fullmatch(NODE, name)
        )
    ]
    if not free or (chunk := next(table.chunks(), None)) is None:
        return {}
    found = {
        re.sub(r"[\s=:,]+", "_", table.header[index]): index
        for index in free
        if LABEL_COLUMN.fullmatch(simplified(table.header[index]))
    }
    long = "metric" in roles
    slices = _slice_columns(table, chunk, [at for at in free if at not in found.values()], long)
    node = slices.pop("node", None)
    keys = [index for role, index in roles.items() if role != "value"]

    def different_rows(indices: list[int]) -> int:
        cells = pa.table({str(index): table.text(chunk, index) for index in indices})
        return int(cells.group_by(cells.column_names).aggregate([]).num_rows)

    # One that only remarks on a row, such as the host that wrote it, splits nothing.
    for label in list(slices):
        rest = [*keys, *found.values(), *(at for name, at in slices.items() if name != label)]
        if different_rows([*rest, slices[label]]) == different_rows(rest):
            del slices[label]
    keys += slices.values()
    slices |= {"node": node} if "pod" in slices and node is not None else {}
    if found and different_rows([*keys, *found.values()]) > different_rows(keys):
        return found | slices
    kept = {name: at for name, at in found.items() if long and simplified(name) not in REMARKS}
    return kept | slices


class _MetricsFile:
    """Reads one long or wide table into `Points`."""

    def __init__(self, table: Table, shape: Shape, points: Points) -> None:
        self._table, self._points = table, points
        self._roles = roles = _roles(table, shape)
        self._long = "metric" in roles
        self._labels = _label_columns(table, roles)
        others = other_columns(table, [*roles.values(), *self._labels.values()])
        if self._long and others:
            names = ", ".join(shown(table.header[index]) for index in others[:8])
            table.note(f"these columns were left out: {names}.")
        self._values = [roles["value"]] if self._long else others
        self._unnamed = [at for at, name in enumerate(table.header) if not name and at > 0]
        self._with_numbers: set[int] = set()
        self._with_words: dict[int, tuple[int, str]] = {}
        self._numbers = NumberReader(table, self._values)
        self._times = TimeReader(table, [roles["timestamp"]])
        self._namer = Namer(table.path, table.reading)

    def _names(self, chunk: Chunk) -> tuple[list[dict[str, str]], Integers]:
        """The different combinations of names in a chunk, and which one each row has."""
        codes, found = np.zeros(len(chunk.rows), dtype=np.int64), [dict[str, str]()]
        named = ("deployment_id", "pods", "service", "metric", "unit")
        columns = {role: self._roles[role] for role in named if role in self._roles}
        for role, index in (columns | self._labels).items():
            cells, which = distinct(self._table.text(chunk, index))
            pairs = pc.dictionary_encode(codes * len(cells) + which)
            codes = pairs.indices.to_numpy().astype(np.int64)
            earlier = (divmod(pair, len(cells)) for pair in pairs.dictionary.to_pylist())
            found = [found[known] | {role: plain(cells[new])} for known, new in earlier]
        return found, codes

    def _series(self, names: dict[str, str], text: str, row: int) -> tuple[Owner, str]:
        settings = self._table.settings
        service, metric = self._namer.from_text(text, names.get("service"))
        service = settings.rename_services.get(service, service)
        metric = settings.rename_metrics.get(metric, metric)
        labels = {name: names[name] for name in self._labels if names[name]}
        metric = metric and labelled(metric, labels)
        for what, name in {**names, "service": service, "metric": metric}.items():
            optional = what == "unit" or what in self._labels
            if not optional and (not name or "\n" in name or len(name) > LONGEST_NAME):
                cause = f"{shown(name)} has a line break or is too long" if name else "is empty"
                raise self._table.fault(row, f"the {what} {cause}")
        pods = names.get("pods", "new").lower() if "deployment_id" in names else ""
        if pods not in ("", "new", "stable"):
            raise self._table.fault(row, f"pods is {shown(pods)}, but must be new or stable")
        owner = Owner(service, names.get("deployment_id", ""), pods)
        if unit := names.get("unit"):
            usual = self._points.units_by_series.setdefault((owner, metric), unit)
            if usual != unit:
                cause = f"{shown(metric)} changes its unit from {shown(usual)} to {shown(unit)}"
                raise self._table.fault(row, f"{cause}. Write the unit in the value's cell")
        return owner, metric

    def _holds_words(self, chunk: Chunk, index: int) -> bool:
        """Whether a wide table's column is text, such as a host's name, and so no metric."""
        column = chunk.columns[index]
        if not is_text(column):
            return str(column.type).startswith(("timestamp", "date"))
        if index in self._with_numbers:
            return False
        cells, which = distinct(column)
        for code, cell in enumerate(map(plain, cells)):
            if cell in self._table.settings.missing_values:
                continue
            parsed = parse_number(cell, ".") or parse_number(cell, ",")
            if parsed is None and not NUMBER_LIKE.fullmatch(cell):
                if index not in self._with_words:
                    self._with_words[index] = chunk.rows[(which == code).argmax()], cell
            elif parsed is None or not np.isnan(parsed[0]):
                self._with_numbers.add(index)
                break
        if index not in self._with_words:
            return False
        name, (row, word) = shown(self._table.header[index]), self._with_words[index]
        if index in self._with_numbers:
            raise self._table.fault(
                row,
                f"{shown(word)} in column {name} is not a number. Add it to data.missing_values, "
                "or the column to data.ignore_columns",
            )
        self._table.note(f"column {name} holds no numbers, and was left out.")
        return True

    def _add_long(self, chunk: Chunk, names: list[dict[str, str]], codes: Integers) -> None:
        times = self._times.read(chunk, self._roles["timestamp"], codes)
        values, units = self._numbers.read(chunk, self._roles["value"])
        runs: dict[Owner, dict[str, Integers]] = defaultdict(dict)
        for each, rows in zip(names, _groups(codes, len(names)), strict=True):
            owner, metric = self._series(each, each["metric"], chunk.rows[rows[0]])
            known = runs[owner].get(metric)
            runs[owner][metric] = rows if known is None else np.union1d(known, rows)
        for owner, by_metric in runs.items():
            rows = np.concatenate(list(by_metric.values()))
            its_units = None if units is None else units[rows]
            piece = Piece(self._table, chunk.rows[rows], times[rows], values[rows], its_units)
            ends = np.cumsum([len(run) for run in by_metric.values()])
            self._points.add(owner, tuple(by_metric), piece, ends)

    def _add_wide(self, chunk: Chunk, names: list[dict[str, str]], codes: Integers) -> None:
        times = self._times.read(chunk, self._roles["timestamp"], codes)
        for index in self._unnamed:
            if any(map(plain, distinct(self._table.text(chunk, index))[0])):
                self._table.note(f"column {index + 1} has no name, and was left out.")
        columns = {
            index: self._numbers.read(chunk, index)
            for index in self._values
            if not self._holds_words(chunk, index)
        }
        for each, group in zip(names, _groups(codes, len(names)), strict=True):
            rows: Any = group if len(names) > 1 else slice(None)
            by_owner: dict[Owner, list[tuple[str, Numbers]]] = defaultdict(list)
            for index, numbers in columns.items():
                owner, metric = self._series(each, self._table.header[index], chunk.rows[group[0]])
                by_owner[owner].append((metric, numbers))
            for owner, found in by_owner.items():
                values, units = np.stack([numbers.values[rows] for _, numbers in found]), None
                for position, (_, numbers) in enumerate(found):
                    if numbers.units is not None:
                        units = np.zeros(values.shape, np.int16) if units is None else units
                        units[position] = numbers.units[rows]
                piece = Piece(self._table, chunk.rows[rows], times[rows], values, units)
                self._points.add(owner, tuple(metric for metric, _ in found), piece)

    def read(self) -> None:
        for chunk in self._table.chunks():
            (self._add_long if self._long else self._add_wide)(chunk, *self._names(chunk))


def add_table(points: Points, table: Table, shape: Shape) -> None:
    """Reads a long or wide table of metrics."""
    _MetricsFile(_with_date_and_time_joined(table), shape, points).read()
