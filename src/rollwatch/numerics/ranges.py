"""Range precision and recall at the four levels of the Exathlon benchmark.

AD1 asks that an incident is noticed, AD2 that it is covered, AD3 that it is covered early, and
AD4 that it raises exactly one alarm. Ranges are half-open, sorted and do not overlap.
"""

from collections.abc import Sequence

import numpy as np
from numba import njit
from numpy.typing import ArrayLike

from rollwatch.core.records import Integers
from rollwatch.numerics.precision_recall import (
    Curve,
    Flags,
    Floats,
    Quality,
    checked_scores,
    ranking,
)

LEVELS = ("AD1", "AD2", "AD3", "AD4")


def checked_ranges(ranges: ArrayLike, length: int | None = None) -> Integers:
    pairs = np.asarray(ranges, dtype=np.int64).reshape(-1, 2)
    edges = np.concatenate([[0], pairs.ravel(), [] if length is None else [length]])
    if (np.diff(edges) < 0).any() or (pairs[:, 0] == pairs[:, 1]).any():
        raise ValueError("ranges must be in order, inside the series, not empty and not overlap")
    return pairs


def ranges_of(flags: ArrayLike) -> Integers:
    """The runs of flagged points."""
    changes = np.diff(np.asarray(flags, dtype=bool), prepend=False, append=False)
    return np.flatnonzero(changes).reshape(-1, 2)


def flags_of(ranges: ArrayLike, length: int) -> Flags:
    """The points inside any of the ranges, which may overlap or reach outside the series."""
    flags = np.zeros(length, dtype=bool)
    for start, end in np.asarray(ranges, dtype=np.int64).reshape(-1, 2).clip(0):
        flags[start:end] = True
    return flags


def _weights(real: Integers, types: Sequence[str | None] | None) -> Floats:
    """What each real range counts for in recall."""
    if types is None:
        return np.full(len(real), 1 / max(len(real), 1))
    if len(types) != len(real):
        raise ValueError(f"{len(types)} types do not fit {len(real)} ranges")
    _, group, sizes = np.unique([str(t) for t in types], return_inverse=True, return_counts=True)
    return 1 / (sizes[group] * len(sizes))


@njit(cache=True, nogil=True)
def _early_share(start: int, end: int, length: int) -> float:
    """What the piece from `start` to `end` of a real range adds to its recall at AD3."""
    if end <= start:
        return 0.0
    if length == 1:
        return 1.0
    size = end - start
    return size / length * (2 * length - 1 - start - end) / (2 * length - 1 - size)


@njit(cache=True, nogil=True)
def _tally(real: Integers, predicted: Integers) -> tuple[Floats, Floats]:
    """Precision of each predicted range and recall of each real one, with a column per level."""
    precision, recall = np.zeros((len(predicted), 4)), np.zeros((len(real), 4))
    for p in range(len(predicted)):
        start, end = predicted[p]
        first, last = np.searchsorted(real[:, 1], start + 1), np.searchsorted(real[:, 0], end)
        for r in range(first, last):
            offset, length = real[r, 0], real[r, 1] - real[r, 0]
            low, high = max(start - offset, 0), min(end - offset, length)
            precision[p] += (high - low) / (end - start)
            recall[r, 1] += (high - low) / length
            recall[r, 2] += _early_share(low, high, length)
            recall[r, 3] = 0.0 if recall[r, 0] else recall[r, 2]
            recall[r, 0] = 1.0
        if last - first > 1:
            precision[p, 3] = 0.0
    return precision, recall


def range_quality(
    real: ArrayLike, predicted: ArrayLike, types: Sequence[str | None] | None = None
) -> dict[str, Quality]:
    """Precision, recall and F1 at each level. With `types`, recall is the mean over types."""
    wanted, raised = checked_ranges(real), checked_ranges(predicted)
    precisions, recalls = _tally(wanted, raised)
    precision = precisions.mean(axis=0) if len(raised) else np.ones(4)
    recall = _weights(wanted, types) @ recalls if len(wanted) else np.ones(4)
    return {level: Quality.of(precision[i], recall[i]) for i, level in enumerate(LEVELS)}


def recall_by_type(
    real: ArrayLike, predicted: ArrayLike, types: Sequence[str], level: str = "AD2"
) -> dict[str, float]:
    recalls = _tally(checked_ranges(real), checked_ranges(predicted))[1][:, LEVELS.index(level)]
    names = np.asarray(types, dtype=object)
    return {name: float(recalls[names == name].mean()) for name in sorted(set(types))}


@njit(cache=True, nogil=True)
def _sweep(real: Integers, weights: Floats, order: Integers) -> tuple[Floats, Floats]:
    """Precision and recall after each point of `order` is flagged.

    A new point only joins the runs on its two sides, so each update takes constant time.
    """
    length = len(order)
    owner = np.full(length, -1)
    starts_before, ends_by = np.zeros(length + 1, np.int64), np.zeros(length + 1, np.int64)
    for r in range(len(real)):
        owner[real[r, 0] : real[r, 1]] = r
        starts_before[real[r, 0] + 1] = ends_by[real[r, 1]] = 1
    starts_before, ends_by = np.cumsum(starts_before), np.cumsum(ends_by)
    real_before = np.zeros(length + 1, np.int64)
    real_before[1:] = np.cumsum(owner >= 0)

    start_of_run_ending, end_of_run_starting = np.arange(length + 1), np.arange(length + 1)
    pieces, early = np.zeros(len(real), np.int64), np.zeros(len(real))
    runs, shares, lone_shares, found = 0, 0.0, 0.0, np.zeros(4)
    precision, recall = np.empty((length, 4)), np.empty((length, 4))
    for rank in range(length):
        point = order[rank]
        start, end = start_of_run_ending[point], end_of_run_starting[point + 1]
        start_of_run_ending[end], end_of_run_starting[start] = start, end
        for low, high, sign in ((start, point, -1), (point + 1, end, -1), (start, end, 1)):
            if low < high:
                share = sign * (real_before[high] - real_before[low]) / (high - low)
                runs += sign
                shares += share
                if starts_before[high] - ends_by[low] <= 1:
                    lone_shares += share
        r = owner[point]
        if r >= 0:
            offset, size = real[r, 0], real[r, 1] - real[r, 0]
            low, at, high = max(start - offset, 0), point - offset, min(end - offset, size)
            gain = _early_share(low, high, size)
            gain -= _early_share(low, at, size) + _early_share(at + 1, high, size)
            found[0] += weights[r] * (pieces[r] == 0)
            found[1] += weights[r] / size
            found[2] += weights[r] * gain
            found[3] -= weights[r] * early[r] * (pieces[r] == 1)
            pieces[r] += 1 - (low < at) - (at + 1 < high)
            early[r] += gain
            found[3] += weights[r] * early[r] * (pieces[r] == 1)
        for level in range(4):
            precision[rank, level] = (lone_shares if level == 3 else shares) / runs
            recall[rank, level] = found[level]
    return precision, recall


def range_curves(
    real: ArrayLike, scores: ArrayLike, types: Sequence[str | None] | None = None
) -> dict[str, Curve]:
    """Each level's precision-recall curve, exact at every distinct score."""
    values = checked_scores(scores)
    wanted = checked_ranges(real, len(values))
    order, ends = ranking(values)
    swept = _sweep(wanted, _weights(wanted, types), order)
    precision, recall = (each[ends].clip(0, 1) for each in swept)
    if not len(wanted):
        recall[:] = 1.0
    thresholds = values[order[ends]]
    return {
        level: Curve(thresholds, precision[:, i], recall[:, i]) for i, level in enumerate(LEVELS)
    }


def detection_delays(real: ArrayLike, flagged: ArrayLike) -> Floats:
    """Steps from each real range's start to its first flag, or NaN where it has none."""
    flags = np.asarray(flagged, dtype=bool)
    inside = (flags[start:end] for start, end in checked_ranges(real, len(flags)))
    return np.array([np.argmax(each) if each.any() else np.nan for each in inside], dtype=float)


def without_aftermath(real: ArrayLike, length: int, steps: int) -> tuple[Flags, Integers]:
    """Drops the normal points just after each real range, which a window still partly covers.

    Returns the points to keep, and the real ranges' places among them.
    """
    wanted = checked_ranges(real, length)
    aftermath = flags_of(wanted[:, 1:] + np.array([0, steps]), length)
    keep = flags_of(wanted, length) | ~aftermath
    return keep, np.concatenate([[0], np.cumsum(keep)])[wanted]


def joined(parts: Sequence[tuple[ArrayLike, int]]) -> Integers:
    """The real ranges of several series, each with its length, laid out as `joined_scores` is."""
    offsets = np.cumsum([0] + [length + 1 for _, length in parts])
    moved = [checked_ranges(*part) + offset for part, offset in zip(parts, offsets, strict=False)]
    return np.concatenate([np.empty((0, 2), np.int64), *moved])


def joined_scores(parts: Sequence[ArrayLike]) -> Floats:
    """Several series end to end, parted by a lowest score so that their alarms do not merge."""
    rows = [checked_scores(part) for part in parts]
    lowest = min(row.min() for row in rows)
    return np.concatenate([np.append(row, lowest) for row in rows])[:-1]
