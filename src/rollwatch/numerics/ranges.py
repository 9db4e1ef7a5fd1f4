"""Range precision and recall at the four levels of the Exathlon benchmark.

AD1 asks that an incident is noticed, AD2 that it is covered, AD3 that it is covered early, and
AD4 that it raises exactly one alarm. Ranges are half-open, sorted and do not overlap.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.numerics.kernels import lean_kernel
from rollwatch.numerics.precision_recall import Curve, Quality, checked_scores, ranking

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


def _early_share(start: Integers, end: Integers, length: Integers) -> Floats:
    """What each piece from `start` to `end` of a real range adds to its recall at AD3."""
    size = end - start
    share = size / length * (2 * length - 1 - start - end) / np.maximum(2 * length - 1 - size, 1)
    return np.where(length == 1, size, share)


def _tally(real: Integers, predicted: Integers) -> tuple[Floats, Floats]:
    """Precision of each predicted range and recall of each real one, with a column per level."""
    first = np.searchsorted(real[:, 1], predicted[:, 0] + 1)
    met = np.searchsorted(real[:, 0], predicted[:, 1]) - first
    # Each pair of a predicted and a real range that overlap.
    p = np.repeat(np.arange(len(predicted)), met)
    r = np.arange(len(p)) + (first - np.cumsum(met) + met)[p]
    (start, end), offset, length = predicted[p].T, real[r, 0], real[r, 1] - real[r, 0]
    low, high = np.maximum(start - offset, 0), np.minimum(end - offset, length)
    share = np.bincount(p, (high - low) / (end - start), len(predicted))
    pieces, covered, early = (
        np.bincount(r, one, len(real))
        for one in (None, (high - low) / length, _early_share(low, high, length))
    )
    return (
        np.column_stack([share, share, share, share * (met <= 1)]),
        np.column_stack([pieces > 0, covered, early, early * (pieces == 1)]),
    )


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


@lean_kernel
def _join(order: Integers, far_ends: Integers, runs: Integers) -> None:
    """The run that each point of `order` is part of, once it and those before it are flagged.

    `far_ends` has, for each edge, the start of the run that ends there and the end of the one that
    starts there.
    """
    for rank in range(len(order)):
        point = order[rank]
        start, end = far_ends[0, point], far_ends[1, point + 1]
        far_ends[0, end], far_ends[1, start] = start, end
        runs[0, rank], runs[1, rank] = start, end


def _sweep(real: Integers, weights: Floats, order: Integers) -> tuple[Floats, Floats]:
    """Precision and recall after each point of `order` is flagged.

    A new point only joins the runs on its two sides, so each is a small change to the totals.
    """
    edges, inside = np.arange(len(order) + 1), flags_of(real, len(order))
    start, end = runs = np.empty((2, len(order)), np.int64)
    _join(order, np.array([edges, edges]), runs)
    real_before = np.append(0, np.cumsum(inside))
    starts_before, ends_by = real[:, 0].searchsorted(edges), real[:, 1].searchsorted(edges, "right")
    count, shares, lone_shares = np.zeros((3, len(order)))
    for low, high, sign in ((start, order, -1), (order + 1, end, -1), (start, end, 1)):
        share = sign * (real_before[high] - real_before[low]) / np.maximum(high - low, 1)
        count += sign * (low < high)
        shares += share
        lone_shares += share * (starts_before[high] - ends_by[low] <= 1)
    precision = np.cumsum([shares, shares, shares, lone_shares], axis=1) / np.cumsum(count)

    gains = np.zeros((len(LEVELS), len(order)))
    ranks = np.empty_like(order)
    ranks[order] = edges[:-1]
    for (offset, stop), weight in zip(real, weights, strict=True):
        own, size = np.sort(ranks[offset:stop]), stop - offset
        low, high = np.maximum(start[own] - offset, 0), np.minimum(end[own] - offset, size)
        at = order[own] - offset
        gain = _early_share(low, high, size)
        gain -= _early_share(low, at, size) + _early_share(at + 1, high, size)
        pieces = np.cumsum(1 - (low < at) - (at + 1 < high))
        gains[0, own[0]], gains[1, own], gains[2, own] = weight, weight / size, weight * gain
        gains[3, own] = weight * np.diff(np.cumsum(gain) * (pieces == 1), prepend=0)
    return precision.T, np.cumsum(gains, axis=1).T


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
