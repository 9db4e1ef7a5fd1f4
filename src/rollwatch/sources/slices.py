"""Bounds the slices that a source hands on, since a label may have any number of values."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from rollwatch.core.records import Floats, ServiceFrame
from rollwatch.core.slices import REST, slice_of, sliced

MOST_SLICES = 50
"""For each dimension of one service, in one answer."""

Table = dict[str, dict[str, int]]
"""Rows by metric, and then by the slice's value."""


def pooled(values: Floats, weights: Floats | None = None) -> Floats:
    """The sum, or with weights the mean."""
    known = np.isfinite(values)
    if weights is None:
        return np.where(known.any(axis=0), np.nansum(values, axis=0), np.nan)
    weights = np.nan_to_num(weights) * known
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values * weights, axis=0) / weights.sum(axis=0))


def _volumes(frame: ServiceFrame, table: Table, counts: Collection[str]) -> dict[str, Floats]:
    """Each slice's part of the largest count. With none, each step with a value counts once."""
    totals = {
        metric: np.nansum(frame.values[list(rows.values())])
        for metric, rows in table.items()
        if metric in counts
    }
    found = {
        value: np.isfinite(frame.values[row]) * float(not totals)
        for rows in table.values()
        for value, row in rows.items()
    }
    largest = table[max(totals, key=totals.__getitem__)] if totals else {}
    return found | {value: frame.values[row] for value, row in largest.items()}


def bounded(frame: ServiceFrame, counts: Collection[str]) -> ServiceFrame:
    """The busiest slices, and the rest as one. `counts` are the metrics whose slices add up.

    Pods are not pooled: each is its own witness, and a service has only so many.
    """
    tables = defaultdict[str, Table](lambda: defaultdict(dict))
    for row, metric in enumerate(frame.metrics):
        if (one := slice_of(metric)) and one.dimension != "pod":
            tables[one.dimension][one.whole][one.value] = row
    series = dict(zip(frame.metrics, frame.values, strict=True))
    for dimension, table in tables.items():
        if len({value for rows in table.values() for value in rows} - {REST}) <= MOST_SLICES:
            continue
        volumes = _volumes(frame, table, counts)
        ranked = sorted(volumes, key=lambda value: (-np.nansum(volumes[value]), value))
        kept = set([value for value in ranked if value != REST][:MOST_SLICES])
        for metric, rows in table.items():
            if rest := {value: row for value, row in rows.items() if value not in kept}:
                weights = None if metric in counts else np.array([volumes[one] for one in rest])
                for row in rest.values():
                    del series[frame.metrics[row]]
                pool = pooled(frame.values[list(rest.values())], weights)
                series[sliced(metric, {dimension: REST})] = pool
    if series.keys() == set(frame.metrics):
        return frame
    names = tuple(sorted(series))
    return replace(frame, metrics=names, values=np.array([series[name] for name in names]))
