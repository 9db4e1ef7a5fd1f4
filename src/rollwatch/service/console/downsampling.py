"""Fewer points for a chart, with no peak lost."""

import numpy as np

from rollwatch.core.records import Floats

BUCKETS = 1200


def thinned(values: Floats, buckets: int = BUCKETS) -> list[int]:
    """The places of each bucket's lowest and highest value, in order.

    An empty bucket keeps one missing value, so that the line breaks there.
    """
    size = -(-len(values) // buckets)
    if size <= 2:
        return list(range(len(values)))
    rows = np.append(values, np.full(-len(values) % size, np.nan)).reshape(-1, size)
    missing = np.isnan(rows)
    lowest = np.where(missing, np.inf, rows).argmin(axis=1)
    highest = np.where(missing, -np.inf, rows).argmax(axis=1)
    starts = np.arange(len(rows)) * size
    return list(np.union1d(starts + lowest, starts + highest).tolist())


def line(
    values: Floats, first_slot: int, step_seconds: int, start: int, end: int
) -> dict[str, list[float | None]]:
    """The part of a series from `start` to `end` as strict JSON, with a step more on each side."""
    first = min(max(start // step_seconds - first_slot - 1, 0), len(values))
    part = values[first : max(end // step_seconds - first_slot + 2, first)]
    places = np.array(thinned(part), dtype=int)
    return {
        "time": ((first_slot + first + places) * step_seconds).tolist(),
        "value": np.where(np.isfinite(part[places]), part[places], np.array(None)).tolist(),
    }
