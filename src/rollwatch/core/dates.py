"""One date and time, as people and programs spell it."""

import re
from datetime import datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

from dateutil.parser import parse, parserinfo

from rollwatch.errors import InputError, shown

MICROSECOND = timedelta(microseconds=1)
EPOCH = datetime.fromisoformat("1970-01-01")
MICROS = 10**6
LATEST = 7_258_118_400 * MICROS
"""The start of the year 2200."""
EPOCH_NUMBER = re.compile(r"-?\d{1,20}([.,]\d{0,20})?([eE]\+?\d\d?)?", re.ASCII)
GROUPED_NUMBER = re.compile(r"\d{1,3}([,. '\u00a0\u202f\u2019]\d{3}){3,6}([.,]0{1,2})?", re.ASCII)
COMPACT_DATE = r"^(19|20|21)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d([0-5]\d)?)?$"
ROUNDED_BY_SPREADSHEET = re.compile(r"1([.,]\d{1,5})?E\+(09|1\d)")
# Spreadsheets count days from 1899-12-30. These are the years 2000 to 2060.
SPREADSHEET_DAYS, SPREADSHEET_1970 = (36_526, 58_440), 25_569
AGO = re.compile(r"now(?:-([0-9]{1,3})([mhdw]))?")
UNITS = {"m": 60, "h": 3600, "d": 86_400, "w": 604_800}
# A number of seconds this large is beyond the year 5000, so it must be in a finer unit.
LAST_SECOND = 10**11
MONTH_NAMES = (
    "january januar janvier enero",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
# Only abbreviations with one meaning: CST, IST and BST each have several.
ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "ut": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2}
ZONE_HOURS |= {"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11}
ZONE_HOURS |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
COMPACT = re.compile(r"((?:19|20|21)\d\d)(\d\d)(\d\d)(?:[t_ -]?(\d\d)(\d\d)(\d\d)?(?!\d)|$)")
# Clocks and zones are not left to dateutil, which refuses 24:00 and reads GMT+1 as an hour behind.
CLOCK = re.compile(
    r"(?:^|[ t_,]+|(?<=\d{4}):| at | @ | - )(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?(?: ?(?P<half>[ap])\.?m\b\.?)?"
)
ZONE = re.compile(
    r"(?:(?:utc|gmt)? ?(?P<sign>[-+])(?P<hours>\d\d?+)(?::?(?P<minutes>\d\d))?(?: [a-z]{3,4})?"
    r"|(?P<name>[a-z]{1,4}))?(?: ?(?P<comment>\[[\w/+-]+\]|\([\w ]+\)))?"
)
YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
WORD = re.compile(r"\d+|[^\W\d_]+|[^-\s,./]")
DEFAULTS = EPOCH, EPOCH.replace(1972, 3, 15)


class _UnclearError(ValueError):
    """A time that is well formed, but has more than one meaning."""


class Spelled(NamedTuple):
    """What a text says. A date such as 01/02/2024 has two readings."""

    day_first: int | None
    """Microseconds from 1970 on the wall clock. None if the date cannot be read so."""
    month_first: int | None
    offset_seconds: int | None
    """None if the text names no zone."""


class _Calendar(parserinfo):
    """Months in four languages, cut to any length that tells them apart."""

    def month(self, name: str) -> int | None:
        months = [
            number
            for number, names in enumerate(MONTH_NAMES, start=1)
            if len(name) >= 3 and any(one.startswith(name) for one in names.split())
        ]
        return months[0] if len(months) == 1 else None

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """The library's own century moves with today's date."""
        return year if century_specified else year + (2000 if year < 70 else 1900)


CALENDAR = _Calendar()


@lru_cache(maxsize=4096)
def _dates(text: str) -> tuple[tuple[int, int, int], ...]:
    """Year, month and day: one reading, or the day-first and the month-first one."""
    if parts := YEAR_LAST.fullmatch(text):
        is_full = len(parts[4]) == 4
        if parts[2] == "-" and not is_full:
            raise _UnclearError("could have its year first or last: write the year in full")
        year = CALENDAR.convertyear(int(parts[4]), is_full)
        first, second = int(parts[1]), int(parts[3])
        readings = (year, second, first), (year, first, second)
        return readings[:1] if parts[2] == "." else readings
    words = WORD.findall(text)
    # The library would guess the order of other numbers.
    if not re.match(r"\d{4}\D", text) and not any(map(CALENDAR.month, words)):
        raise ValueError
    # Between spaces, it would take the year 0001 for 2001.
    text = ("-" if all(map(str.isdecimal, words)) else " ").join(words)
    # It also fills in what is missing, so a whole date is one that no default changes.
    one, other = (parse(text, CALENDAR, default=day, ignoretz=True) for day in DEFAULTS)
    has_year = f"{one.year:04}"[0 if re.search(r"\d{4}", text) else 2 :] in words
    if one != other or one.time() != EPOCH.time() or not has_year:
        raise ValueError
    return ((one.year, one.month, one.day),)


def _offset(text: str) -> int | None:
    if not (zone := ZONE.fullmatch(text)):
        raise ValueError
    if zone["sign"]:
        hours, minutes = int(zone["hours"]), int(zone["minutes"] or 0)
        if hours > 14 or minutes > 59:
            raise ValueError
        return (hours * 3600 + minutes * 60) * (-1 if zone["sign"] == "-" else 1)
    name = zone["name"] or (zone["comment"] or "")[1:-1]
    if name and name not in ZONE_HOURS:
        raise _UnclearError("names a zone that is unknown or has several meanings: give its offset")
    return ZONE_HOURS[name] * 3600 if name else None


def _time_of_day(clock: re.Match[str]) -> timedelta:
    hour, minute, second = (int(clock[part] or 0) for part in ("hour", "minute", "second"))
    if clock["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    if (hour, minute, second) > (24, 0, 0) or minute > 59 or second > 60:
        raise ValueError
    micros = int((clock["fraction"] or "")[:6].ljust(6, "0"))
    return timedelta(hours=hour, minutes=minute, seconds=second, microseconds=micros)


def _wall(date: tuple[int, int, int], time_of_day: timedelta) -> int | None:
    try:
        return (EPOCH.replace(*date) - EPOCH + time_of_day) // MICROSECOND
    except (ValueError, OverflowError):
        return None


def _spelled(text: str) -> Spelled:
    text = WEEKDAY.sub("", " ".join(text.lower().replace("\u2212", "-").split()))
    if parts := COMPACT.match(text):
        year, month, day, hour, minute, second = parts.groups("00")
        text = f"{year}-{month}-{day} {hour}:{minute}:{second}{text[parts.end() :]}"
    date, zone, time_of_day = text, "", timedelta()
    if clock := CLOCK.search(text):
        date, zone = text[: clock.start()], text[clock.end() :].strip()
        time_of_day = _time_of_day(clock)
        # The `date` command prints the year last.
        if last := re.fullmatch(r"(\S+ )?(\d{4})", zone):
            date, zone = f"{date} {last[2]}", (last[1] or "").strip()
    walls = [_wall(reading, time_of_day) for reading in _dates(date.strip(" ,"))]
    if walls[0] is None and walls[-1] is None:
        raise ValueError
    return Spelled(walls[0], walls[-1], _offset(zone))


def parse_spelled(text: str) -> Spelled:
    """Raises a ValueError whose text goes on from the cell: "... is not a time"."""
    try:
        if len(text) > 80:
            raise ValueError
        return _spelled(text)
    except _UnclearError:
        raise
    except (ValueError, ArithmeticError) as error:
        raise ValueError("is not a time. Use ISO 8601, such as 2024-01-15T13:06:00Z") from error


def from_number(cell: str) -> int | None:
    if grouped := GROUPED_NUMBER.fullmatch(cell):
        cell = re.sub(r"\D", "", cell.removesuffix(grouped[2] or ""))
    if not EPOCH_NUMBER.fullmatch(cell) or re.match(COMPACT_DATE, cell):
        return None
    if ROUNDED_BY_SPREADSHEET.fullmatch(cell):
        raise ValueError("has lost its last digits in a spreadsheet. Export the times as text")
    number = Decimal(cell.replace(",", "."))
    scale = next((scale for scale in (0, 3, 6) if number < 10 ** (11 + scale)), 9)
    return max(-1, min(int(number.scaleb(6 - scale)), LATEST))


def zone_offsets(wall: int, zone: ZoneInfo) -> tuple[int, int]:
    """A wall time's offset before and after a change of the clocks. Mostly they are the same."""
    moment = EPOCH + timedelta(microseconds=wall)
    before, after = (zone.utcoffset(moment.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return before // MICROSECOND, after // MICROSECOND


def _seconds(time: float | str, zone: str) -> int:
    if not isinstance(time, str):
        unit = next((unit for unit in (1, 10**3, 10**6) if time < LAST_SECOND * unit), 10**9)
        if not -LAST_SECOND / 10 < time < LAST_SECOND * unit:
            raise ValueError("is not ISO 8601 or an epoch number")
        return int(time // unit)
    if (micros := from_number(time)) is None:
        wall, other, offset = parse_spelled(time)
        if wall != other and None not in (wall, other):
            raise ValueError("could be day-first or month-first. Use ISO 8601")
        micros = (other or 0) if wall is None else wall
        before, after = zone_offsets(micros, ZoneInfo(zone if offset is None else "UTC"))
        if before != after:
            cause = "came twice" if before > after else "does not exist"
            raise ValueError(f"{cause} in {zone}, as the clocks changed. Write its offset")
        micros -= before + (offset or 0) * MICROS
    elif micros % MICROS and SPREADSHEET_DAYS[0] <= micros / MICROS < SPREADSHEET_DAYS[1]:
        return _seconds(str(EPOCH + timedelta(micros / MICROS - SPREADSHEET_1970)), zone)
    if not 0 <= micros < LATEST:
        raise ValueError("is not between the years 1970 and 2200")
    return micros // MICROS


def parse_time(time: float | str, zone: str = "UTC", place: str = "", now: int = 0) -> int:
    """One time that was typed or sent, in seconds. Given `now`, it may be such as `now-14d`."""
    time = time.strip() if isinstance(time, str) else time
    if now and (ago := AGO.fullmatch(str(time))):
        return now - (int(ago[1]) * UNITS[ago[2]] if ago[1] else 0)
    try:
        return _seconds(time, zone)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{place}{': ' if place else ''}{shown(time)} {error}") from None
