"""Numbers as people write them: either decimal mark, grouped digits, units and blanks."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rollwatch.core.records import LARGEST_VALUE, Floats
from rollwatch.errors import shown
from rollwatch.sources.files.formats.table import (
    Chunk,
    Table,
    distinct,
    is_text,
    mask_of,
    plain,
    unpadded,
)
from rollwatch.sources.files.formats.units import CODES

MISSING = {
    *("", "-", "--", "\u2013", "\u2014", "?", "\\n", "na", "n/a", "n.a.", "#n/a", "<na>", "nan"),
    *("null", "(null)", "none", "nil", "no data", "undefined", "#div/0!", "#num!", "#value!"),
}
WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: np.inf for sign in ("", "+", "-") for word in ("inf", "infinity", "\u221e")
}
SPACES = "[ '\u00a0\u202f\u2009\u2019]"
OTHER_MARK = {".": ",", ",": "."}


def _written_with(mark: str) -> re.Pattern[str]:
    point, group = re.escape(mark), re.escape(OTHER_MARK[mark])
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d{{0,2}}(?:{SPACES}\d{{3}})+"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    return re.compile(
        rf"(?P<sign>[-+\u2212]?)(?P<currency>[$€£]?) ?(?P<whole>{whole}{lakhs}|\d+|(?={point}\d))"
        rf"(?:{point}(?P<fraction>\d*))?(?P<exponent>[eE][-+]?\d+)?(?P<unit>\D*)",
        re.ASCII,
    )


def _proof_of(mark: str) -> str:
    """A pattern for the cells that can only be read with this decimal mark."""
    point, group = re.escape(mark), re.escape(OTHER_MARK[mark])
    not_a_group = rf"{point}(\d{{1,2}}|\d{{4,}})(\D|$)|{point}\d+[eE][-+]?\d"
    not_a_first_group = rf"(^[^\d.,]*0?|\d{{4}}|\d({group}|{SPACES})\d{{3}}){point}\d"
    return rf"{not_a_group}|{not_a_first_group}|\d{group}\d{{3}}{group}\d{{3}}"


NUMBER = {mark: _written_with(mark) for mark in OTHER_MARK}
PROOF = {mark: _proof_of(mark) for mark in OTHER_MARK}


def parse_number(cell: str, mark: str) -> tuple[float, str] | None:
    """A cell's number and unit, or None if it is not one with this decimal mark."""
    if cell.casefold() in MISSING:
        return np.nan, ""
    if cell.casefold() in WORDS:
        return WORDS[cell.casefold()], ""
    parts = NUMBER[mark].fullmatch(cell) if len(cell) < 400 else None
    if not parts or (unit := "".join(parts["unit"].split()) + parts["currency"]) not in CODES:
        return None
    sign, whole = "-" if parts["sign"] in ("-", "\u2212") else "", re.sub(r"\D", "", parts["whole"])
    return float(f"{sign}{whole}.{parts['fraction'] or 0}{parts['exponent'] or ''}"), unit


def _proven_mark(text: pa.Array) -> str | None:
    for part in (text.slice(0, 200), text.slice(200)):
        for mark, proof in PROOF.items():
            for cell in part.filter(pc.match_substring_regex(part, proof)).slice(0, 20).to_pylist():
                if parse_number(plain(cell), mark):
                    return mark
    return None


class Numbers(NamedTuple):
    values: Floats
    units: NDArray[np.int16] | None
    """Each cell's unit, by its code. None if no cell has one."""


class NumberReader:
    """Reads one table's numeric columns. A column's decimal mark is settled by its own cells,
    else by those of the other columns."""

    def __init__(self, table: Table, columns: Sequence[int]) -> None:
        self._table, self._columns = table, columns
        self._marks: dict[int, str] = {}
        self._unseen = table.chunks()
        self._blanks = pa.array(["", *table.settings.missing_values], pa.string())

    def _learn(self, chunk: Chunk) -> None:
        for index in self._columns:
            column = chunk.columns[index]
            if index not in self._marks and is_text(column) and (mark := _proven_mark(column)):
                self._marks[index] = mark

    def _mark(self, chunk: Chunk, index: int, text: pa.Array) -> str:
        if known := self._table.settings.decimal or self._marks.get(index):
            return known
        marked = mask_of(pc.match_substring_regex(text, r"\d[.,]|[.,]\d"))
        if not marked.any():
            return "."
        self._learn(chunk)
        while not self._marks and (later := next(self._unseen, None)):
            self._learn(later)
        proven = {self._marks[index]} if index in self._marks else set(self._marks.values())
        if len(proven) == 1:
            return proven.pop()
        first = int(marked.argmax())
        cell = text[first].as_py()
        # Whole numbers among them are what grouped digits look like, and fixed decimals do not.
        mixed = pc.any(pc.match_substring_regex(text, r"^-?[1-9]\d{0,2}$")).as_py()
        delimiter = self._table.delimiter
        if "," in cell:
            usual = delimiter == "," and mixed
        else:
            usual = delimiter in (",", None) or (delimiter != ";" and not mixed)
        if usual or not all(parse_number(cell, mark) for mark in OTHER_MARK):
            return "."
        raise self._table.fault(
            chunk.rows[first],
            f"{shown(cell)} could hold a decimal mark or a thousands separator, and no other "
            'number settles it. Set data.decimal to "." or ","',
        )

    def _from_text(self, chunk: Chunk, index: int) -> Numbers:
        text = unpadded(chunk.columns[index])
        text = pc.if_else(pc.is_in(text, self._blanks), None, text)
        mark = self._mark(chunk, index, text)
        with suppress(pa.ArrowInvalid):
            if mark == "." or not pc.any(pc.match_substring(text, ".")).as_py():
                pointed = text if mark == "." else pc.replace_substring(text, ",", ".")
                return Numbers(pointed.cast(pa.float64()).to_numpy(zero_copy_only=False), None)
        cells, which = distinct(text)
        values, units = np.empty(len(cells)), np.empty(len(cells), dtype=np.int16)
        for code, cell in enumerate(cells):
            if (parsed := parse_number(plain(cell), mark)) is None:
                cause = "is not a number in a known unit. To skip it, add it to data.missing_values"
                if parse_number(plain(cell), OTHER_MARK[mark]):
                    cause = f"does not fit the decimal mark {mark!r}. Correct it, or data.decimal"
                row, name = chunk.rows[(which == code).argmax()], self._table.header[index]
                raise self._table.fault(row, f"{shown(cell)} in column {shown(name)} {cause}")
            values[code], units[code] = parsed[0], CODES[parsed[1]]
        return Numbers(values[which], units[which] if units.any() else None)

    def _from_type(self, chunk: Chunk, index: int) -> Numbers:
        column = chunk.columns[index]
        if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
            values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            blanks = [parse_number(cell, ".") for cell in self._table.settings.missing_values]
            if blanks:
                blank = np.isin(values, [each[0] for each in blanks if each])
                values = np.where(blank, np.nan, values)
            return Numbers(values, None)
        as_text = [*chunk.columns]
        as_text[index] = self._table.text(chunk, index)
        return self._from_text(Chunk(as_text, chunk.rows), index)

    def read(self, chunk: Chunk, index: int) -> Numbers:
        """One column of a chunk. Blanks and infinities are NaN."""
        read = self._from_text if is_text(chunk.columns[index]) else self._from_type
        values, units = read(chunk, index)
        outside = np.abs(values) > LARGEST_VALUE
        if outside.any():
            if (finite := outside & np.isfinite(values)).any():
                raise self._table.fault(
                    chunk.rows[finite.argmax()],
                    f"{values[finite.argmax()]} is beyond {LARGEST_VALUE}. "
                    "If it stands for no value, "
                    "add it to data.missing_values",
                )
            self._table.note("infinite values were read as missing.")
            values = np.where(outside, np.nan, values)
        return Numbers(values, units)
