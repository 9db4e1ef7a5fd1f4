"""Numbers as text."""

import math
from collections.abc import Sequence

Scale = tuple[float, str]
# By a metric's unit: what its values are divided by, and what follows them. Smallest first.
SCALES: dict[str, tuple[Scale, ...]] = {
    "share": ((0.01, " %"),),
    "percent": ((1, " %"),),
    "per_second": ((1, "/s"),),
    "per_minute": ((1, "/min"),),
    "ms": ((1, " ms"), (1e3, " s")),
    "s": ((1e-3, " ms"), (1, " s")),
    "bytes": ((1, " B"), (1e3, " kB"), (1e6, " MB"), (1e9, " GB"), (1e12, " TB")),
    "megabytes": ((1, " MB"),),
    "cores": ((1, " cores"),),
    "millicores": ((1, " millicores"),),
}


def scales(unit: str | None) -> tuple[Scale, ...]:
    return SCALES.get(unit or "", ((1, ""),))


def number(value: float, digits: int = 3) -> str:
    """A value to a few significant digits, with every digit of its whole part."""
    if value == 0 or not 1e-6 <= abs(value) < 1e12:
        return f"{value + 0.0:.{digits}g}"
    text = f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def amount(value: float, unit: str | None, digits: int = 3) -> str:
    """Such as "2.47 %" for the share 0.0247, or "912 MB" for that many bytes."""
    smallest, *larger = scales(unit)
    size, suffix = max([smallest, *(one for one in larger if one[0] <= abs(value))])
    # A success rate that rounds to 100 % would hide the failures.
    while suffix == " %" and value / size < 100 - 1e-9 and number(value / size, digits) == "100":
        digits += 1
    return f"{number(value / size, digits)}{suffix}"


def percent(share: float) -> str:
    """Such as "2.5 %"."""
    return amount(share, "share", 2)


def numbers(*values: float, unit: str | None = None) -> list[str]:
    """Values with as many digits as it takes to tell them apart."""
    for digits in range(3, 13):
        texts = [amount(value, unit, digits) for value in values]
        if len(set(texts)) == len(set(values)):
            break
    return texts


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600)):
        if seconds >= 2 * size:
            return f"{round(seconds / size, 1):g} {unit}"
    return f"{round(seconds / 60):g} min" if seconds >= 60 else f"{max(seconds, 0):g} s"


def some_of(names: Sequence[str], most: int) -> str:
    """Such as "cart, stock and 12 more"."""
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)
