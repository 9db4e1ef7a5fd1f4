"""The distance from the newest window of a series to its nearest neighbour in the history.

Each step's squared distances follow from the last step's along the diagonals of the distance
matrix, so a step costs O(history). The sums are single precision, to halve memory and double
speed. Such a sum loses its digits when it shrinks, so any that falls through a power of 256 is
added up afresh: the error stays bounded however long the rollout and however large its spikes.
"""

import numba
import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.features.signals import Singles
from rollwatch.numerics.kernels import kernel, lean_kernel

# Shifting a float32's bits by this much leaves its exponent in base 256.
MAGNITUDE_SHIFT = 26
LARGEST = 1e15
STALE = np.float32(-1)
BLOCK = 128
INFINITY_BITS = 0x7F800000


@kernel
def _fill(history: Floats, past: Singles, centre: Floats, unit: Floats, first: Integers) -> None:
    """Centres and scales each history, and carries the last value through its gaps."""
    for row in range(len(history)):
        values = history[row]
        start = 0
        while start < len(values) and np.isnan(values[start]):
            start += 1
        first[row] = start
        if start == len(values):
            continue
        last = values[start]
        for index in range(start, len(values)):
            last = last if np.isnan(values[index]) else values[index]
            past[row, index] = min(max((last - centre[row]) / unit[row], -LARGEST), LARGEST)


@numba.njit(cache=True, nogil=True, fastmath={"reassoc"})
def _squared_distance(one: Singles, other: Singles) -> np.float32:
    total = np.float32(0)
    for index in range(len(one)):
        gap = one[index] - other[index]
        total += gap * gap
    return total


@kernel
def _seed(sums: Singles, past: Singles, query: Singles) -> None:
    sums[:] = 0
    for offset in range(len(query)):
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
    since: int,
    result: Floats,
) -> None:
    for row in range(len(values)):
        width, history = widths[row], past[row, first[row] :]
        if width == 0:
            continue
        count = len(history) - width + 1
        ring, query = sums[row, :count], queries[row, :width]
        if since == 0:
            for index in range(width):
                query[index] = history[count - 1 + index]
            _seed(ring, history, query)
        for step in range(since, values.shape[1]):
            left, value = query[0], values[row, step]
            for index in range(width - 1):
                query[index] = query[index + 1]
            if not np.isnan(value):
                query[-1] = min(max((value - centre[row]) / unit[row], -LARGEST), LARGEST)
            # A diagonal keeps its place in the ring, so the first window's place moves back.
            head = count - 1 - step % count
            split = count - head
            # Windows that overlap the query would match it for that reason alone.
            usable = min(count, count - width + step + 1)
            early, late = min(usable, split), max(usable - split, 0)
            bits = min(
                _slide(ring[head + 1 : head + early], history, query, left),
                _slide(ring[:late], history[split - 1 :], query, left),
            )
            _slide(ring[head + early :], history[early - 1 :], query, left)
            _slide(ring[late:head], history[split - 1 + late :], query, left)
            ring[head] = _squared_distance(query, history[:width])
            bits = min(bits, np.float32(ring[head]).view(np.int32))
            if not np.isnan(value):
                result[step - since, row] = np.sqrt(np.int32(bits).view(np.float32)) * unit[row]


class NearestNeighbour:
    """Euclidean distances in each series' own units. It needs three points of history."""

    def __init__(self, history: Floats, centre: Floats, unit: Floats, window: int) -> None:
        self._past = np.zeros(history.shape, np.float32)
        self._centre, self._unit = centre, unit
        self._first = np.zeros(len(history), np.int64)
        _fill(history, self._past, centre, unit, self._first)
        self._widths = np.minimum((history.shape[1] - self._first) // 3, window)
        self._sums = np.empty_like(self._past)
        self._queries = np.empty((len(history), window), np.float32)
        self._position = 0

    def advance(self, values: Floats, since: int) -> Floats:
        """Steps by series, for columns `since` onwards."""
        # Going back means starting again, so that the result never depends on the way here.
        start = since if since == self._position else 0
        self._position = values.shape[1]
        distances = np.full((values.shape[1] - start, len(values)), np.nan)
        _advance(
            self._past,
            self._first,
            self._widths,
            self._centre,
            self._unit,
            self._sums,
            self._queries,
            values,
            start,
            distances,
        )
        return distances[since - start :]
