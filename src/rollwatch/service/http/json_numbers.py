"""Lifts the arrays of numbers out of a JSON text, without holding the interpreter.

A general parser makes an object of each number, and no other thread runs until it is done. This
one only reads what it is sure of, to the last bit, and leaves every other text to such a parser.
"""

from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.records import Floats
from rollwatch.features.signals import Steps
from rollwatch.numerics.kernels import kernel

Bytes = NDArray[np.uint8]

QUOTE, BACKSLASH, COMMA, POINT, PLUS, MINUS, ZERO, NINE = b'"\\,.+-09'
OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT = b"[]{}"
SPACE, TAB, LINE_FEED, RETURN = b" \t\n\r"
SMALL_E, CAPITAL_E, SMALL_N, SMALL_U, SMALL_L = b"eEnul"
GIVE_UP = -1
MOST_ARRAYS = 30_000
# One more digit after this would not fit 64 bits.
MOST_DIGITS = 10**17
# Within these powers of ten, no product below overflows or loses bits to underflow.
MOST_POWER = 250
# Far above the error of `_nearest`, and far below the distance between two doubles.
DOUBT = 2.0**-90


def _as_two_doubles(exact: Fraction) -> tuple[float, float]:
    return float(exact), float(exact - Fraction(float(exact)))


TENS = np.array([_as_two_doubles(Fraction(10) ** n) for n in range(-MOST_POWER, MOST_POWER + 1)])


@kernel
def _halves(value: float) -> tuple[float, float]:
    """Two doubles of 26 bits each that add up to it, so that their products are exact."""
    spread = value * (2**27 + 1)
    high = spread - (spread - value)
    return high, value - high


@kernel
def _nearest(digits: int, power: int) -> float:
    """The double nearest to `digits` times ten to the `power`, or NaN if two are about as near."""
    if abs(power) > MOST_POWER:
        return np.nan
    whole, ten, ten_rest = float(digits), TENS[power + MOST_POWER, 0], TENS[power + MOST_POWER, 1]
    (a, b), (c, d), product = _halves(whole), _halves(ten), whole * ten
    # What rounding the product lost (Dekker), and what rounding its two factors did.
    lost = (a * c - product) + a * d + b * c + b * d
    lost += whole * ten_rest + (digits - int(whole)) * ten
    below, above = product + (lost - product * DOUBT), product + (lost + product * DOUBT)
    return below if below == above else np.nan


@kernel
def _byte(text: Bytes, at: int) -> int:
    """For the inner loops: an unsigned index needs no test for counting from the end."""
    return text[np.uint64(at)]


@kernel
def _digits(text: Bytes, at: int, number: int) -> tuple[int, int]:
    """Appends one or more digits to a number. Returns where they end, and the number."""
    first = at
    while ZERO <= _byte(text, at) <= NINE:
        if number >= MOST_DIGITS:
            return GIVE_UP, 0
        number, at = 10 * number + (_byte(text, at) - ZERO), at + 1
    return (at if at > first else GIVE_UP), number


@kernel
def _value(text: Bytes, at: int) -> tuple[int, float]:
    """Where a number or a null ends, and its value."""
    if text[at] == SMALL_N:
        null = text[at + 1] == SMALL_U and text[at + 2] == SMALL_L and text[at + 3] == SMALL_L
        return (at + 4 if null else GIVE_UP), np.nan
    negative = text[at] == MINUS
    at += negative
    at, digits = (at + 1, 0) if text[at] == ZERO else _digits(text, at, 0)
    power = 0
    if at != GIVE_UP and text[at] == POINT:
        first = at + 1
        at, digits = _digits(text, first, digits)
        power = first - at
    if at != GIVE_UP and (text[at] == SMALL_E or text[at] == CAPITAL_E):
        sign = text[at + 1]
        at, exponent = _digits(text, at + 1 + (sign == PLUS) + (sign == MINUS), 0)
        power += -exponent if sign == MINUS else exponent
    size = _nearest(digits, power)
    return (GIVE_UP if np.isnan(size) else at), -size if negative else size


@kernel
def _past_space(text: Bytes, at: int) -> int:
    while _byte(text, at) <= SPACE and _byte(text, at) in (SPACE, LINE_FEED, TAB, RETURN):
        at += 1
    return at


@kernel
def _array(text: Bytes, at: int, values: Floats, count: int) -> tuple[int, int]:
    """Reads from just inside a bracket. Returns the closing bracket's place, and the new count."""
    at = _past_space(text, at)
    if text[at] == CLOSE_ARRAY:
        return at, count
    while True:
        at, value = _value(text, at)
        if at == GIVE_UP:
            return GIVE_UP, count
        values[count], count, at = value, count + 1, _past_space(text, at)
        if text[at] != COMMA:
            return (at if text[at] == CLOSE_ARRAY else GIVE_UP), count
        at = _past_space(text, at + 1)


@kernel
def _lift(text: Bytes, depth: int, values: Floats, spans: Steps) -> int:
    """Counts the arrays. A span is where one's contents begin and end, and the values so far."""
    at = level = arrays = count = 0
    quoted = False
    while at < len(text):
        byte = text[at]
        if quoted:
            at, quoted = at + (byte == BACKSLASH), byte != QUOTE
        elif byte == OPEN_ARRAY and level == depth:
            first = at + 1
            at, count = _array(text, first, values, count)
            if at == GIVE_UP or arrays == len(spans):
                return GIVE_UP
            spans[arrays, 0], spans[arrays, 1], spans[arrays, 2] = first, at, count
            arrays += 1
        else:
            quoted = byte == QUOTE
            level += (byte == OPEN_ARRAY) + (byte == OPEN_OBJECT)
            level -= (byte == CLOSE_ARRAY) + (byte == CLOSE_OBJECT)
        at += 1
    return arrays


def lift_arrays(content: bytes, depth: int) -> tuple[bytes, list[Floats]] | None:
    """The arrays that lie inside `depth` objects and arrays, with NaN for null, and the rest.

    In the rest, which is not checked, each array holds just its place in the list. The result is
    None if one of them is not plainly an array of numbers and nulls.
    """
    # The kernels check no bounds. They stop at a closing brace, wherever it cuts an array short.
    if not content.rstrip().endswith(b"}"):
        return None
    values, spans = np.empty(len(content) // 2), np.empty((MOST_ARRAYS, 3), np.int64)
    found = _lift(np.frombuffer(content, np.uint8), depth, values, spans)
    if found == GIVE_UP:
        return None
    pieces, arrays, copied, taken = [], [], 0, 0
    for place, (first, end, count) in enumerate(spans[:found].tolist()):
        pieces += [content[copied:first], b"%d" % place]
        arrays.append(values[taken:count])
        copied, taken = end, count
    return b"".join([*pieces, content[copied:]]), arrays
