"""Lays points on the grid of steps, and reshapes the frames that result."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rollwatch.core.records import Floats, Integers, ServiceFrame
from rollwatch.core.slices import covered
from rollwatch.core.time import slot_of


def _fill(row: Floats, columns: Integers, values: Floats) -> None:
    """Writes each column's mean. The columns ascend."""
    present = np.isfinite(values)
    if not present.all():
        columns, values = columns[present], values[present]
    if (columns[1:] > columns[:-1]).all():
        row[columns] = values
        return
    counts = np.bincount(columns, minlength=len(row))
    np.divide(np.bincount(columns, values, len(row)), counts, out=row, where=counts > 0)
    # Rounding would make the mean of a constant differ from it, and so look like a change.
    starts = np.flatnonzero(np.diff(columns, prepend=-1))
    constant = starts[np.minimum.reduceat(values, starts) == np.maximum.reduceat(values, starts)]
    row[columns[constant]] = values[constant]


def phase_of(times: ArrayLike, step_seconds: int) -> int:
    """How long after the start of their step most points are stamped, or 0 if they disagree."""
    stamps = np.asarray(times, dtype=np.int64)
    offsets = stamps - slot_of(stamps, step_seconds) * step_seconds
    usual, most = int(np.median(offsets)) if len(offsets) else 0, 0.75 * len(offsets)
    if (offsets == usual).sum() > most:
        return max(usual, 0)
    # Seen through jitter, the phase is taken to be a round number of seconds.
    jitter = min(step_seconds // 8, 9)
    near = (np.abs(offsets - usual) <= jitter).sum() > most
    return round(usual / 5) * 5 if near and usual > jitter else 0


def frame_of(
    service: str, series: Mapping[str, tuple[ArrayLike, ArrayLike]], step_seconds: int
) -> ServiceFrame:
    """A frame from each metric's times, in seconds, and values. Points in one step are averaged."""
    metrics = tuple(sorted(series))
    times = [np.asarray(series[metric][0], dtype=np.int64) for metric in metrics]
    ends = [int(end) for stamps in times if len(stamps) for end in (stamps.min(), stamps.max())]
    first = slot_of(min(ends), step_seconds) if ends else 0
    end = slot_of(max(ends), step_seconds) + 1 if ends else 0
    matrix = np.full((len(metrics), end - first), np.nan)
    for row, metric, stamps in zip(matrix, metrics, times, strict=True):
        values = np.asarray(series[metric][1], dtype=np.float64)
        if (stamps[1:] < stamps[:-1]).any():
            order = np.argsort(stamps, kind="stable")
            stamps, values = stamps[order], values[order]
        _fill(row, slot_of(stamps, step_seconds) - first, values)
    phase = phase_of(max(times, key=len, default=[]), step_seconds)
    return ServiceFrame(service, metrics, first, step_seconds, matrix, phase)


def times_of(frame: ServiceFrame) -> Integers:
    """The time of each of a frame's columns."""
    slots = np.arange(frame.first_slot, frame.end_slot, dtype=np.int64)
    return slots * frame.step_seconds + frame.phase_seconds


def resampled(frame: ServiceFrame, step_seconds: int) -> ServiceFrame:
    """A frame on a step that is at least as long as its own."""
    if frame.step_seconds == step_seconds:
        return frame
    times = times_of(frame)
    series = {metric: (times, row) for metric, row in zip(frame.metrics, frame.values, strict=True)}
    return frame_of(frame.service, series, step_seconds)


def clipped(frame: ServiceFrame, first: int, end: int) -> ServiceFrame:
    """The part of a frame from slot `first` up to `end`."""
    first = max(first, frame.first_slot)
    end = max(first, min(end, frame.end_slot))
    return replace(frame, first_slot=first, values=frame.between(first, end))


def blanked(frame: ServiceFrame, start: int, end: int) -> ServiceFrame:
    """A frame with no values in the steps that reach into a range of time."""
    begins = np.arange(frame.first_slot, frame.end_slot) * frame.step_seconds
    inside = (begins + frame.step_seconds > start) & (begins < end)
    return replace(frame, values=np.where(inside, np.nan, frame.values))


def trimmed(frame: ServiceFrame) -> ServiceFrame | None:
    """A frame in order of metric, less its empty metrics and ends. None if nothing is left."""
    present = np.isfinite(frame.values)
    columns = np.flatnonzero(present.any(axis=0))
    if not len(columns):
        return None
    rows = sorted(np.flatnonzero(present.any(axis=1)).tolist(), key=frame.metrics.__getitem__)
    values = frame.values[:, columns[0] : columns[-1] + 1]
    if rows != list(range(len(frame.metrics))):
        values = values[rows]
    return replace(
        frame,
        metrics=tuple(frame.metrics[row] for row in rows),
        first_slot=frame.first_slot + int(columns[0]),
        values=values,
    )


def without_slices(frame: ServiceFrame) -> ServiceFrame:
    """Less the slices whose whole it has. Routes and pods come and go, and that is no anomaly."""
    if not (slices := covered(frame.metrics)):
        return frame
    rows = [row for row, metric in enumerate(frame.metrics) if metric not in slices]
    metrics = tuple(frame.metrics[row] for row in rows)
    return replace(frame, metrics=metrics, values=frame.values[rows])


def overlaid(*frames: ServiceFrame) -> ServiceFrame:
    """Frames of one service and step as one. Where several have a value, the last one's counts."""
    metrics = tuple(sorted({metric for frame in frames for metric in frame.metrics}))
    filled = [frame for frame in frames if frame.values.shape[1]] or [frames[0]]
    first = min(frame.first_slot for frame in filled)
    matrix = np.full((len(metrics), max(frame.end_slot for frame in filled) - first), np.nan)
    rows = dict(zip(metrics, matrix, strict=True))
    for frame in filled:
        columns = slice(frame.first_slot - first, frame.end_slot - first)
        for metric, values in zip(frame.metrics, frame.values, strict=True):
            np.copyto(rows[metric][columns], values, where=np.isfinite(values))
    return replace(frames[0], metrics=metrics, first_slot=first, values=matrix)
