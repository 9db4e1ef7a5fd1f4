"""The distance from the newest window of a series to its nearest neighbour in the history.

Each step's squared distances follow from the last step's along the diagonals of the distance
matrix, so a step costs O(history). The sums are single precision, to halve memory and double
speed. Such a sum loses its digits when it shrinks, so any that falls through a power of 256 is
added up afresh: the error stays bounded however long the rollout and however large its spikes.
"""

import math
from functools import partial

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.features.signals import Singles
from rollwatch.numerics.kernels import lean_kernel

# Shifting a float32's bits by this much leaves its exponent in base 256.
MAGNITUDE_SHIFT = 26
LARGEST = 1e15
STALE = np.float32(-1)
BLOCK = 128
INFINITY_BITS = 0x7F800000


@lean_kernel
def _fill(history: Floats, past: Singles, centre: Floats, unit: Floats, first: Integers) -> None:
    """Centres and scales each history, and carries the last value through its gaps."""
    for row in range(len(history)):
        middle, scale, last = centre[row], unit[row], 0.0
        for index in range(first[row], history.shape[1]):
            value = history[row, index]
            last = last if math.isnan(value) else value
            past[row, index] = min(max((last - middle) / scale, -LARGEST), LARGEST)


@partial(lean_kernel, fastmath={"reassoc"})
def _squared_distance(one: Singles, other: Singles) -> np.float32:
    total = np.float32(0)
    for index in range(len(one)):
        gap = one[index] - other[index]
        total += gap * gap
    return total


@lean_kernel
def _seed(sums: Singles, past: Singles, query: Singles) -> None:
    """Adds to sums of 0. Four terms at a time halve the traffic to memory."""
    whole = len(query) - len(query) % 4
    for offset in range(0, whole, 4):
        shifted = past[offset:]
        one, two = query[offset], query[offset + 1]
        three, four = query[offset + 2], query[offset + 3]
        for index in range(len(sums)):
            a, b = shifted[index] - one, shifted[index + 1] - two
            c, d = shifted[index + 2] - three, shifted[index + 3] - four
            sums[index] = sums[index] + a * a + b * b + c * c + d * d
    for offset in range(whole, len(query)):
        value, shifted = query[offset], past[offset:]
        for index in range(len(sums)):
            gap = shifted[index] - value
            sums[index] += gap * gap


@lean_kernel
def _slide(sums: Singles, past: Singles, query: Singles, left: np.float32) -> np.int32:
    """Moves each sum one step on: `sums[i]` becomes that of the window at `past[i + 1]`.

    Returns the bits of the smallest.
    """
    width, entered = len(query), query[-1]
    newest, smallest = past[width:], np.int32(INFINITY_BITS)
    for index in range(len(sums)):
        gain, loss = newest[index] - entered, past[index] - left
        old = sums[index]
        new = np.float32(old + (gain * gain - loss * loss))
        before = np.float32(old).view(np.int32) >> MAGNITUDE_SHIFT
        new = STALE if new.view(np.int32) >> MAGNITUDE_SHIFT < before else new
        sums[index] = new
        smallest = min(smallest, np.float32(new).view(np.int32))
    if smallest >= 0:
        return np.int32(smallest)
    for start in range(0, len(sums), BLOCK):
        if _smallest_bits(sums[start : start + BLOCK]) < 0:
            for index in range(start, min(start + BLOCK, len(sums))):
                if sums[index] < 0:
                    sums[index] = _squared_distance(query, past[index + 1 : index + 1 + width])
    return _smallest_bits(sums)


@lean_kernel
def _smallest_bits(sums: Singles) -> np.int32:
    """Floats that are not negative sort as their bits do, and an integer minimum vectorises."""
    smallest = np.int32(INFINITY_BITS)
    for index in range(len(sums)):
        smallest = min(smallest, np.float32(sums[index]).view(np.int32))
    return np.int32(smallest)


@lean_kernel
def _advance(
    past: Singles,
    first: Integers,
    widths: Integers,
    centre: Floats,
    unit: Floats,
    sums: Singles,
    queries: Singles,
    values: Floats,
    taken: int,
    result: Floats,
) -> None:
    for row in range(len(values)):
        width, history = widths[row], past[row, first[row] :]
        if width == 0:
            continue
        count = len(history) - width + 1
        ring, query = sums[row, :count], queries[row, :width]
        if taken == 0:
            for index in range(width):
                query[index] = history[count - 1 + index]
            _seed(ring, history, query)
        for column in range(values.shape[1]):
            step, left, value = taken + column, query[0], values[row, column]
            for index in range(width - 1):
                query[index] = query[index + 1]
            if not math.isnan(value):
                query[-1] = min(max((value - centre[row]) / unit[row], -LARGEST), LARGEST)
            # A diagonal keeps its place in the ring, so the first window's place moves back.
            head = count - 1 - step % count
            split = count - head
            # Windows that overlap the query would match it for that reason alone.
            usable = min(count, count - width + step + 1)
            early, late = min(usable, split), max(usable - split, 0)
            ring[head] = _squared_distance(query, history)
            bits = np.float32(ring[head]).view(np.int32)
            for low, high in (
                (1, early),
                (early, split),
                (split, split + late),
                (split + late, count),
            ):
                place = (head + low) % count
                smallest = _slide(ring[place : place + high - low], history[low - 1 :], query, left)
                bits = min(bits, smallest) if low < usable else bits
            if not math.isnan(value):
                result[column, row] = np.sqrt(np.int32(bits).view(np.float32)) * unit[row]


class NearestNeighbour:
    """Euclidean distances in each series' own units. It needs three points of history."""

    def __init__(self, history: Floats, centre: Floats, unit: Floats, window: int) -> None:
        past, first = np.zeros(history.shape, np.float32), np.zeros(len(history), np.int64)
        for row in np.flatnonzero(np.isnan(history[:, 0])):
            first[row] = np.append(np.isnan(history[row]), False).argmin()
        _fill(history, past, centre, unit, first)
        widths = np.minimum((history.shape[1] - first) // 3, window)
        self._fixed = past, first, widths, centre, unit
        self._sums, self._taken = np.empty_like(past), np.zeros(1, np.int64)
        self._queries = np.empty((len(history), window), np.float32)
        self.state = self._sums, self._queries, self._taken

    def start(self) -> None:
        self._sums[:] = 0
        self._taken[:] = 0

    def take(self, values: Floats) -> Floats:
        """Steps by series, for the next values."""
        distances = np.full(values.shape[::-1], np.nan)
        _advance(*self._fixed, self._sums, self._queries, values, self._taken.item(), distances)
        self._taken += len(distances)
        return distances
