"""Numbers as text."""

import math


def number(value: float, digits: int = 3) -> str:
    """A value to a few significant digits, with every digit of its whole part."""
    if value == 0 or not 1e-6 <= abs(value) < 1e12:
        return f"{value + 0.0:.{digits}g}"
    text = f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def numbers(*values: float) -> list[str]:
    """Values with as many digits as it takes to tell them apart."""
    for digits in range(3, 13):
        texts = [number(value, digits) for value in values]
        if len(set(texts)) == len(set(values)):
            break
    return texts


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600)):
        if seconds >= 2 * size:
            return f"{round(seconds / size, 1):g} {unit}"
    return f"{round(seconds / 60):g} min" if seconds >= 60 else f"{max(seconds, 0):g} s"
