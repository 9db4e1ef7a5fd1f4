"""Columns of times as microseconds from 1970 in UTC. What has two meanings is never guessed."""

import re
from collections.abc import Sequence
from contextlib import suppress
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rollwatch.core.dates import (
    COMPACT_DATE,
    LATEST,
    MICROS,
    SPREADSHEET_1970,
    SPREADSHEET_DAYS,
    Spelled,
    from_number,
    parse_spelled,
    zone_offsets,
)
from rollwatch.core.records import Flags, Integers
from rollwatch.core.time import DAY
from rollwatch.errors import InputError, shown
from rollwatch.sources.files.formats.table import (
    Chunk,
    Table,
    distinct,
    mask_of,
    plain,
    unpadded,
)


def _from_epoch(numbers: Integers) -> Integers:
    """Seconds, milli-, micro- or nanoseconds: for any time since 1973, the size says which."""
    sizes = [numbers < 10**11, numbers < 10**14, numbers < 10**17]
    numbers = np.maximum(numbers, -1)
    return np.select(sizes, [numbers * MICROS, numbers * 1000, numbers], numbers // 1000)


def _after_the_change(walls: Integers, series: Integers) -> Flags | None:
    """For rows of the hour that comes twice: whether each series' times have started over yet."""
    after = np.zeros(len(walls), dtype=bool)
    groups = series * 100_000 + (walls // MICROS + DAY // 2) // DAY
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        restarts = np.flatnonzero(np.diff(walls[rows]) < 0)
        if len(restarts) != 1 or len(rows) < 4:
            return None
        after[rows[restarts[0] + 1 :]] = True
    return after


class TimeReader:
    """Reads one table's time columns. Any date among them may settle the order of the others."""

    def __init__(self, table: Table, columns: Sequence[int]) -> None:
        self._table, self._columns = table, columns
        self._order: str | None = table.settings.date_order

    def _fault(self, chunk: Chunk, index: int, rows: Flags, cause: str) -> InputError:
        first = int(rows.argmax())
        cell = self._table.text(chunk, index)[first].as_py()
        subject = shown(cell) if cell and plain(cell) else f"the empty {self._table.header[index]}"
        return self._table.fault(chunk.rows[first], f"{subject} {cause}")

    def _proven_order(self) -> str | None:
        for chunk in self._table.chunks():
            for index in self._columns:
                for cell in distinct(self._table.text(chunk, index))[0]:
                    with suppress(ValueError):
                        day_first, month_first, _ = parse_spelled(plain(cell))
                        if day_first is None or month_first is None:
                            return "month_first" if day_first is None else "day_first"
        return None

    def _chosen(self, spelled: Spelled) -> int:
        wall = spelled.day_first
        if wall != spelled.month_first:
            self._order = self._order or self._proven_order()
            if not self._order:
                raise ValueError(
                    "could be day-first or month-first, and no other date settles it. Set "
                    'data.date_order to "day_first" or "month_first"'
                )
            wall = getattr(spelled, self._order)
            self._table.note(f"dates were read {self._order.replace('_', '-')}.")
        if wall is None:
            order = str(self._order).replace("_", "-")
            raise ValueError(f"is not {order} like the other dates. Correct it, or data.date_order")
        return wall

    def _cell_by_cell(self, chunk: Chunk, index: int, text: pa.Array) -> tuple[Integers, Flags]:
        cells, which = distinct(text)
        micros, local = np.empty(len(cells), dtype=np.int64), np.zeros(len(cells), dtype=bool)
        for code, cell in enumerate(map(plain, cells)):
            try:
                if (number := from_number(cell)) is not None:
                    micros[code] = number
                    continue
                spelled = parse_spelled(cell)
                micros[code] = self._chosen(spelled) - (spelled.offset_seconds or 0) * MICROS
                local[code] = spelled.offset_seconds is None
            except ValueError as error:
                raise self._fault(chunk, index, which == code, str(error)) from error
        return micros[which], local[which]

    def _as_written(self, chunk: Chunk, index: int) -> tuple[Integers, Flags]:
        """Each cell's microseconds, and whether they are on a wall clock with no zone."""
        column, everywhere = chunk.columns[index], np.ones(len(chunk.rows), dtype=bool)
        if pa.types.is_timestamp(column.type) and not column.null_count:
            micros = column.cast(pa.timestamp("us", column.type.tz), safe=False).cast(pa.int64())
            return micros.to_numpy(), everywhere & (column.type.tz is None)
        if column.type in (pa.float16(), pa.float32()):
            cause = "is in single precision, which has lost its last digits. Export the times again"
            raise self._fault(chunk, index, everywhere, cause)
        text = unpadded(self._table.text(chunk, index))
        first = text[0].as_py()
        with suppress(pa.ArrowInvalid):
            if re.match(r"\d{4}-", first):
                zone = "UTC" if re.search(r":\d\d(\.\d+)?[-+Z]", first) else None
                micros = text.cast(pa.timestamp("us", zone)).cast(pa.int64())
                return micros.to_numpy(), everywhere & (zone is None)
            if pc.all(pc.ascii_is_decimal(text)).as_py() and not re.match(COMPACT_DATE, first):
                return _from_epoch(text.cast(pa.int64()).to_numpy()), ~everywhere
        micros, local = self._cell_by_cell(chunk, index, text)
        days = micros / MICROS
        in_range = (days >= SPREADSHEET_DAYS[0]) & (days < SPREADSHEET_DAYS[1])
        if in_range.all() and (micros % MICROS).any() and not local.any():
            self._table.note("times were read as a spreadsheet's day numbers.")
            return np.rint((days - SPREADSHEET_1970) * DAY).astype(np.int64) * MICROS, everywhere
        return micros, local

    def _in_zone(
        self, chunk: Chunk, index: int, micros: Integers, local: Flags, series: Integers | None
    ) -> Integers:
        settings = self._table.settings
        # Clocks change on a whole minute, so each minute is looked up once.
        minutes, which = np.unique(micros // (60 * MICROS), return_inverse=True)
        zone = ZoneInfo(settings.timezone)
        offsets = np.array(
            [zone_offsets(minute * 60 * MICROS, zone) for minute in minutes.tolist()]
        )
        before, after = offsets[which].T * local
        if (skipped := before < after).any():
            cause = f"does not exist in {zone}, as the clocks went forward. Check data.timezone"
            raise self._fault(chunk, index, skipped, cause)
        if (twice := before > after).any() and settings.repeated_hour != "earlier":
            later = twice[twice] if settings.repeated_hour else None
            if later is None and series is not None:
                later = _after_the_change(micros[twice], series[twice])
            if later is None:
                cause = f"came twice in {zone}. Write its offset, or set data.repeated_hour"
                raise self._fault(chunk, index, twice, cause)
            before[twice] = np.where(later, after[twice], before[twice])
        return np.asarray(micros - before)

    def read(self, chunk: Chunk, index: int, series: Integers | None = None) -> Integers:
        """One column of a chunk. `series` numbers the rows that belong together, if any do."""
        micros, local = self._as_written(chunk, index)
        if (outside := (micros < 0) | (micros >= LATEST)).any():
            raise self._fault(chunk, index, outside, "is not between the years 1970 and 2200")
        says_utc = re.search(r"(utc|gmt)\W*$", self._table.header[index], re.IGNORECASE)
        if not local.any() or says_utc:
            return micros
        zone = self._table.settings.timezone
        self._table.note(f"times with no zone were read as {zone} (data.timezone).")
        return micros if zone == "UTC" else self._in_zone(chunk, index, micros, local, series)


def is_clock(table: Table, chunk: Chunk, index: int) -> bool:
    """Whether a column holds times of day, whose dates are in another."""
    return bool(
        mask_of(pc.match_substring_regex(table.text(chunk, index), r"^\s*\d\d?:\d\d")).all()
    )
