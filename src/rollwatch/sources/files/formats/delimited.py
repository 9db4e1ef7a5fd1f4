"""CSV in its dialects. Arrow reads the regular blocks, and the csv module all the others."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from rollwatch.errors import InputError
from rollwatch.sources.files.formats.columns import Shape
from rollwatch.sources.files.formats.table import (
    PADDING,
    Chunk,
    Reading,
    Table,
    check_width,
    cut_short,
    plain,
)
from rollwatch.sources.files.formats.text import TextFile

DELIMITERS = ",;\t|"
LINES_ABOVE_HEADER = 100
BLOCK_CHARACTERS = 8 * 2**20
CELLS_IN_CHUNK = 1_000_000
BLANK = re.compile(r"\s*+")
SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t|\s]*', re.IGNORECASE)
# Rules and row counts, as database shells and Markdown print them.
DECORATION = re.compile(r"[-+=:|\s]{3,}|\(\d+ rows?( affected)?\)|```\w*|\x1a")


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    header: list[str]
    lines: int
    """The number of the header's last line."""


def _first_record(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    """The cells of the record with which the lines begin, and how many lines it takes."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return [plain(cell) for cell in next(reader, [])], reader.line_num
    except csv.Error:
        return [], 1


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _wordy(cells: list[str]) -> int:
    return sum(cell[:1].isalpha() for cell in cells)


def _is_row_under(layout: _Layout, lines: list[str], shape: Shape, reading: Reading) -> bool:
    cells = _first_record(lines, layout.delimiter)[0]
    key = shape.find(layout.header, reading.settings)[shape.required[0]]
    return len(cells) == len(layout.header) and any(map(str.isdigit, cells[key]))


def _find_header(file: TextFile, shape: Shape, reading: Reading) -> _Layout | None:
    """The fullest line above the data that names the required columns. A title may seem to."""
    lines: list[str] = []
    with file.open() as stream:
        while len(lines) < LINES_ABOVE_HEADER and sum(map(len, lines)) < BLOCK_CHARACTERS:
            lines.append(file.next_line(stream))
    delimiters = DELIMITERS
    fitting: list[_Layout] = []
    others: list[_Layout] = []
    for number, line in enumerate(lines):
        if stated := SEPARATOR_LINE.fullmatch(line.strip(" \n")):
            delimiters = stated[1] if stated[1] != '"' else delimiters
            continue
        records = [(each, *_first_record(lines[number:], each)) for each in delimiters]
        layouts = [_Layout(each, cells, number + taken) for each, cells, taken in records]
        widest = max(layouts, key=lambda layout: _filled(layout.header))
        if not _filled(widest.header) or not line.strip(PADDING + DELIMITERS):
            continue
        check_width(file.path, len(widest.header), reading.settings)
        fits = [layout for layout in layouts if shape.fits(layout.header, reading.settings)]
        if fitting and not fits and _is_row_under(fitting[-1], lines[number:], shape, reading):
            break
        fitting += [layout for layout in fits if _filled(layout.header) > 1]
        others.append(widest)
    if fitting:
        return max(fitting, key=lambda layout: (_filled(layout.header), _wordy(layout.header)))
    return max(others, key=lambda layout: len(layout.header), default=None)


def _regular(block: str, first_line: int, layout: _Layout) -> Chunk | None:
    """A block in which every line is one full row of data. None for any other."""
    if block.count('"') % 2 or ' "' in block:
        return None
    names = [str(index) for index in range(len(layout.header))]
    content = block.encode()
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(content),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content)),
            arrow_csv.ParseOptions(delimiter=layout.delimiter),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except (pa.ArrowInvalid, ValueError):
        return None
    if table.num_rows != block.count("\n") + (not block.endswith("\n")):
        return None
    columns = [column.combine_chunks() for column in table.columns]
    named = next((index for index, name in enumerate(layout.header) if name), 0)
    leading = pc.utf8_trim(columns[named], PADDING)
    unusual = pc.is_in(leading, pa.array(["", layout.header[named]]))
    for start in ("#", "--", ":-", "```"):
        unusual = pc.or_(unusual, pc.starts_with(leading, start))
    if pc.any(unusual).as_py():
        return None
    return Chunk(columns, np.arange(first_line, first_line + table.num_rows))


class _Rows:
    """Reads the rows below a header, counting lines."""

    def __init__(self, file: TextFile, stream: IO[str], layout: _Layout, reading: Reading) -> None:
        self._file, self._stream, self._layout, self._reading = file, stream, layout, reading
        self._line = layout.lines + 1
        self._omitted = self._written = 0
        for _ in range(layout.lines):
            file.next_line(stream)

    def __iter__(self) -> Iterator[Chunk]:
        while block := self._stream.read(BLOCK_CHARACTERS):
            block += self._file.next_line(self._stream)
            if chunk := _regular(block, self._line, self._layout):
                self._line += len(chunk.rows)
                yield chunk
                continue
            found = self._irregular(block)
            while rows := dict(islice(found, CELLS_IN_CHUNK // len(self._layout.header) + 1)):
                columns = [
                    pa.array(cells, pa.string()) for cells in zip(*rows.values(), strict=True)
                ]
                yield Chunk(columns, np.array(list(rows), dtype=np.int64))

    @property
    def _place(self) -> str:
        return f"{self._file.path}, line {self._line}"

    def _irregular(self, block: str) -> Iterator[tuple[int, list[str]]]:
        source, taken = io.StringIO(block), list[str]()

        def lines() -> Iterator[str]:
            # A quoted cell may run past the block's end.
            while True:
                taken.append(source.readline() or self._file.next_line(self._stream))
                if not taken[-1]:
                    return
                yield taken[-1]

        delimiter = self._layout.delimiter
        reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
        while source.tell() < len(block):
            try:
                cells = next(reader)
                if len(taken) > 1 and taken[-1]:
                    next(csv.reader(taken, delimiter=delimiter, skipinitialspace=True, strict=True))
            except csv.Error as error:
                cause = f"a quotation mark is not closed, or a cell is too long ({error})"
                raise InputError(f"{self._place}: {cause}") from error
            if not taken[-1]:
                cut_short(self._place, "it ends inside quotation marks", self._reading)
            elif self._is_data(cells, taken[0]):
                last = len(block) < BLOCK_CHARACTERS and BLANK.fullmatch(block, source.tell())
                # One short row at the very end is a cut, but many are a way of writing.
                cut = not taken[-1].endswith("\n") or bool(last and not self._omitted)
                if row := self._fitted(cells, cut):
                    yield self._line, row
            self._line += len(taken)
            taken.clear()

    def _is_data(self, cells: list[str], line: str) -> bool:
        header = self._layout.header
        if not "".join(cells).strip(PADDING):
            return False
        if cells[0].startswith("#") and (line.startswith("# ") or _filled(cells) == 1):
            return False
        if DECORATION.fullmatch(line.strip()):
            return False
        return plain(cells[0]) != header[0] or list(map(plain, cells)) != header

    def _fitted(self, cells: list[str], cut: bool) -> list[str] | None:
        """A row with as many cells as the header. If it is short, `cut` says why."""
        header = self._layout.header
        if "".join(cells[len(header) :]).strip(PADDING):
            raise InputError(
                f"{self._place}: {len(cells)} cells under a header of {len(header)}. A cell that "
                f"holds {self._layout.delimiter!r} must be in quotation marks"
            )
        if any(header[len(cells) :]):
            if cut:
                sign = f"its last row has {len(cells)} cells of {len(header)}"
                cut_short(self._place, sign, self._reading)
                return None
            if not self._omitted:
                self._reading.note(f"{self._place}: short rows were taken to end with empty cells.")
            self._omitted += len(header) - len(cells)
            self._written += len(cells)
            if self._omitted > CELLS_IN_CHUNK + 20 * self._written:
                raise InputError(f"{self._place}: far too many rows are shorter than the header")
        return (cells + [""] * (len(header) - len(cells)))[: len(header)]


def delimited_table(file: TextFile, shape: Shape, reading: Reading) -> Table | None:
    """None if the file has no text."""
    layout = _find_header(file, shape, reading)
    if layout is None:
        return None
    if layout.lines > 1:
        reading.note("the lines above the header were skipped.", file.path)

    def chunks() -> Iterator[Chunk]:
        with file.open() as stream:
            yield from _Rows(file, stream, layout, reading)

    return Table(file.path, layout.header, chunks, reading, "line", layout.delimiter, layout.lines)
