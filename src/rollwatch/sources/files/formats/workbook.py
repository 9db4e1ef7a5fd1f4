"""One sheet of an Excel workbook, as a table of text."""

import warnings
import zipfile
from contextlib import closing
from datetime import date, time
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from rollwatch.errors import InputError, shown
from rollwatch.sources.files.formats.columns import Shape
from rollwatch.sources.files.formats.names import name_of_file
from rollwatch.sources.files.formats.table import Chunk, Reading, Table, check_width, plain
from rollwatch.sources.files.formats.text import check_size

Rows = dict[int, list[str]]
"""The rows that hold something, by their numbers."""

ROWS_BEFORE_HEADER = 20


def _text(value: object) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)


def _rows(place: str, results: Any, written: Any, reading: Reading) -> Rows:
    rows, cells = {}, 0
    # Some programs write a wrong size, and rows would be cut off at it.
    results.reset_dimensions()
    written.reset_dimensions()
    pairs = zip(results.iter_rows(), written.iter_rows(values_only=True), strict=True)
    for number, (row, formulas) in enumerate(pairs, start=1):
        check_size(Path(place), 8 * (cells := cells + len(row)), "file_megabytes", reading.settings)
        for cell, formula in zip(row, formulas, strict=True):
            if cell.value is None and formula is not None and cell.data_type != "str":
                raise InputError(
                    f"{place}, row {number}: the formula {shown(formula)} has no saved result. "
                    "Open the workbook in a spreadsheet program, and save it"
                )
        if any(texts := [_text(cell.value) for cell in row]):
            rows[number] = texts
    return rows


def _sheets(path: Path, limit: str, reading: Reading) -> dict[str, Rows]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(one.file_size for one in archive.infolist()), limit, reading.settings)
    with (
        # About styles and drop-down lists, which do not matter here.
        warnings.catch_warnings(action="ignore"),
        closing(load_workbook(path, read_only=True, data_only=True)) as results,
        closing(load_workbook(path, read_only=True)) as written,
    ):
        return {
            sheet.title: _rows(f"{path}, sheet {shown(sheet.title)}", sheet, twin, reading)
            for sheet, twin in zip(results.worksheets, written.worksheets, strict=True)
        }


def _header_row(rows: Rows, shape: Shape, reading: Reading) -> int | None:
    first = list(rows)[:ROWS_BEFORE_HEADER]
    return next((at for at in first if shape.fits(rows[at], reading.settings)), None)


def _chosen(path: Path, sheets: dict[str, Rows], shape: Shape, reading: Reading) -> str:
    named = [title for title in sheets if title.lower() == name_of_file(path).lower()]
    fitting = [title for title, rows in sheets.items() if _header_row(rows, shape, reading)]
    title, *rivals = named or fitting or list(sheets)[:1]
    if rivals:
        raise InputError(
            f"{path}: the sheets {shown(title)} and {shown(rivals[0])} could both be the table. "
            f"Name one of them {name_of_file(path)}"
        )
    if len(sheets) > 1:
        reading.note(f"only the sheet {shown(title)} was read.", path)
    return title


def workbook_table(path: Path, shape: Shape, limit: str, reading: Reading) -> Table | None:
    try:
        sheets = {title: rows for title, rows in _sheets(path, limit, reading).items() if rows}
    except InputError:
        raise
    except Exception as error:
        # openpyxl has no error of its own for a damaged part.
        cause = "the workbook is damaged, or has a password. Save it as CSV, or save it again"
        raise InputError(f"{path}: {cause}") from error
    if not sheets:
        return None
    rows = sheets[_chosen(path, sheets, shape, reading)]
    at = _header_row(rows, shape, reading) or next(iter(rows))
    if at != next(iter(rows)):
        reading.note("the rows above the header were left out.", path)
    body = {number: row for number, row in rows.items() if number > at}
    width = max(map(len, (rows[at], *body.values())))
    check_width(path, width, reading.settings)
    header, *cells = ([*row, *[""] * (width - len(row))] for row in (rows[at], *body.values()))
    columns = [pa.array(column, pa.string()) for column in zip(*cells, strict=True)]
    chunks = [Chunk(columns, np.array(list(body), np.int64))] if body else []
    return Table(path, list(map(plain, header)), chunks.__iter__, reading, "row", header_row=at)
