"""One date and time, as people and programs spell it."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

MICROSECOND = timedelta(microseconds=1)
EPOCH = datetime.fromisoformat("1970-01-01")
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
CLOCK = re.compile(
    r"(?:^|[ t_,]+|(?<=\d{4}):| at | @ | - )(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?(?: ?(?P<half>[ap])\.?m\b\.?)?"
)
ZONE = re.compile(
    r"(?:(?:utc|gmt)? ?(?P<sign>[-+])(?P<hours>\d\d?+)(?::?(?P<minutes>\d\d))?(?: [a-z]{3,4})?"
    r"|(?P<name>[a-z]{1,4}))?(?: ?(?P<comment>\[[\w/+-]+\]|\([\w ]+\)))?"
)
YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)")
YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")


class _UnclearError(ValueError):
    """A time that is well formed, but has more than one meaning."""


class Spelled(NamedTuple):
    """What a text says. A date such as 01/02/2024 has two readings."""

    day_first: int | None
    """Microseconds from 1970 on the wall clock. None if the date cannot be read so."""
    month_first: int | None
    offset_seconds: int | None
    """None if the text names no zone."""


def _month(word: str) -> int:
    months = {
        number
        for number, names in enumerate(MONTH_NAMES, start=1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    }
    if len(months) != 1:
        raise ValueError
    return months.pop()


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 70 else 1900)


def _dates(text: str) -> list[tuple[int, int, int]]:
    """Year, month and day: one reading, or the day-first and the month-first one."""
    if parts := YEAR_FIRST.fullmatch(text):
        return [(int(parts[1]), int(parts[3]), int(parts[4]))]
    if parts := YEAR_LAST.fullmatch(text):
        year, first, second = _year(parts[4]), int(parts[1]), int(parts[3])
        if parts[2] == "-" and len(parts[4]) == 2:
            raise _UnclearError("could have its year first or last: write the year in full")
        readings = [(year, second, first), (year, first, second)]
        return readings[:1] if parts[2] == "." else readings
    words = re.findall(
        r"\d+|[^\W\d_]+|[^-\s,./]", re.sub(r"(?<=\d)(st|nd|rd|th)\b| of\b", "", text)
    )
    (name,) = (word for word in words if not word.isdigit())
    day, year_digits = (word for word in words if word.isdigit())
    if len(day) == 4:
        day, year_digits = year_digits, day
    return [(_year(year_digits), _month(name), int(day))]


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
    except ValueError as error:
        raise ValueError("is not a time. Use ISO 8601, such as 2024-01-15T13:06:00Z") from error
