"""Locks the points that were read into frames: one value per point, and one step."""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from rollwatch.core.dates import MICROS
from rollwatch.core.grid import frame_of
from rollwatch.core.records import Floats, Integers, ServiceFrame
from rollwatch.core.time import DAY, iso
from rollwatch.errors import InputError, shown
from rollwatch.settings.data import Limits
from rollwatch.settings.decision import DecisionSettings
from rollwatch.sources.files.formats.table import CELLS_ALWAYS_ALLOWED, Reading
from rollwatch.sources.files.measures import Measures
from rollwatch.sources.files.points import Owner, Piece, Points
from rollwatch.sources.files.spacing import spacing_of
from rollwatch.sources.files.wholes import Series, place_of, with_wholes

USUAL_STEP = 60


class _Moment(NamedTuple):
    seconds: int
    place: str


def _place(pieces: list[Piece], position: int) -> str:
    """The file and line of a point, by its position in the pieces laid end to end."""
    for piece in pieces:
        if position < len(piece.rows):
            break
        position -= len(piece.rows)
    return piece.table.place(int(piece.rows[position]))


def _joined(pieces: list[Piece]) -> tuple[Integers, Floats]:
    if len(pieces) == 1:
        return pieces[0].times, pieces[0].values
    times = np.concatenate([piece.times for piece in pieces])
    return times, np.concatenate([piece.values for piece in pieces])


def _one_value_each(
    name: str, pieces: list[Piece], times: Integers, values: Floats, reading: Reading
) -> tuple[Integers, Floats]:
    """Drops repeated rows, and settles or refuses different values for one time."""
    if (times[1:] > times[:-1]).all():
        return times, values
    order = np.flatnonzero(np.isfinite(values))
    if not len(order):
        return np.sort(times), values
    order = order[np.argsort(times[order], kind="stable")]
    times, values = times[order], values[order]
    repeats = times[1:] == times[:-1]
    starts = np.flatnonzero(np.append(True, ~repeats))
    ends = np.append(starts[1:], len(times))
    rule = reading.settings.duplicates
    if rule == "refuse" and (clashes := repeats & (values[1:] != values[:-1])).any():
        at = int(clashes.argmax())
        raise InputError(
            f"{_place(pieces, int(order[at + 1]))}: two values for {name} at "
            f"{iso(times[at] // MICROS)}: {values[at + 1]} here, and {values[at]} in "
            f"{_place(pieces, int(order[at]))}. Remove one, or set data.duplicates to first, "
            "last, mean, sum or max"
        )
    if rule in ("sum", "mean"):
        sums = np.add.reduceat(values, starts)
        return times[starts], sums / (ends - starts) if rule == "mean" else sums
    if rule == "max":
        return times[starts], np.maximum.reduceat(values, starts)
    return times[starts], values[ends - 1 if rule == "last" else starts]


def _check_span(first: _Moment, last: _Moment, middle: float, limits: Limits) -> None:
    if last.seconds - first.seconds > limits.span_days * DAY:
        stray, other = (
            (first, last) if middle - first.seconds > last.seconds - middle else (last, first)
        )
        raise InputError(
            f"{stray.place}: {iso(stray.seconds)} is more than {limits.span_days:,} days from "
            f"{iso(other.seconds)} in {other.place}. Correct it, or raise data.limits.span_days"
        )


def _commonest(votes: Counter[int]) -> int:
    return max(sorted(votes), key=votes.__getitem__)


def find_step(points: Points, reading: Reading, at_least: int | None, usual: int | None) -> int:
    """The step to use, once the span of all points has been checked against the limit."""
    votes: dict[str, Counter[int]] = defaultdict(Counter)
    spacings: dict[str, int] = {}
    ends: list[_Moment] = []
    middles = []
    for owner in points.owners:
        previous, spacing = np.empty(0, dtype=np.int64), None
        for metric, pieces in points.of(owner).items():
            times, values = _joined(pieces)
            present = np.isfinite(values)
            # Blank cells of a deployment's own pods are kept, and so take room.
            kept = times if owner.pods or present.all() else times[present]
            if not len(kept):
                continue
            if not np.array_equal(kept, previous):
                ordered = kept if (kept[1:] > kept[:-1]).all() else np.unique(kept)
                previous, spacing = kept, spacing_of(ordered)
                middles.append(ordered[len(ordered) // 2] / MICROS)
                ends += [
                    _Moment(int(time // MICROS), _place(pieces, int((times == time).argmax())))
                    for time in (ordered[0], ordered[-1])
                ]
                ends = [min(ends), max(ends)]
            if spacing:
                votes[owner.service][spacing] += len(ordered) - 1
                spacings[metric] = spacing
    if ends:
        _check_span(ends[0], ends[1], float(np.median(middles)), reading.settings.limits)
    # A finer service can be averaged, while a coarser one would be mostly gaps.
    own_steps = [step for step in map(_commonest, votes.values()) if step <= USUAL_STEP]
    found = (
        max([_commonest(sum(votes.values(), Counter())), *own_steps])
        if votes
        else at_least or usual or USUAL_STEP
    )
    step = max(reading.settings.step_seconds or min(found, DAY), at_least or 1)
    for word, effect, metrics in (
        ("less", "are missing in between", [name for name in spacings if spacings[name] > step]),
        ("more", "were averaged", [name for name in spacings if spacings[name] < step]),
    ):
        if metrics:
            names = ", ".join(map(shown, metrics[:5])) + (" and others" if len(metrics) > 5 else "")
            reading.note(
                f"Metrics that come {word} often than every {step} s {effect}: {names} "
                "(data.step_seconds)."
            )
    return step


class FrameBuilder:
    """Builds the frames of one dataset, and refuses those that stray times would make huge."""

    def __init__(
        self, measures: Measures, step: int, reading: Reading, decision: DecisionSettings
    ) -> None:
        self._measures, self._step, self._reading = measures, step, reading
        self._decision = decision
        self._spare_cells = CELLS_ALWAYS_ALLOWED

    def _check_room(self, service: str, times: list[Integers], pieces: list[list[Piece]]) -> None:
        limits = self._reading.settings.limits
        first, last = min(int(each[0]) for each in times), max(int(each[-1]) for each in times)
        cells = len(times) * ((last - first) // self._step + 1)
        self._spare_cells += sum(map(len, times)) * limits.cells_per_point - cells
        if cells <= limits.service_cells and self._spare_cells >= 0:
            return
        middle = np.median(max(times, key=len))
        stray = first if middle - first > last - middle else last
        piece = next(
            each for some in pieces for each in some if (each.times // MICROS == stray).any()
        )
        limit = "service_cells" if cells > limits.service_cells else "cells_per_point"
        raise InputError(
            f"{_place([piece], int((piece.times // MICROS == stray).argmax()))}: with this time, "
            f"{shown(service)} runs from {iso(first)} to {iso(last)} and would take {cells:,} "
            f"cells. Correct it, set a longer data.step_seconds, or raise data.limits.{limit}"
        )

    def _with_room_for_pods(self, service: str, series: dict[str, Series]) -> dict[str, Series]:
        """Months of pods that each ran for a day would be nearly all gaps."""
        wholes = {name: one for name, one in series.items() if not place_of(name)}
        if len(wholes) in (0, len(series)):
            return series
        limits, times = self._reading.settings.limits, [one for one, _ in series.values()]
        span = max(int(one[-1]) for one in times) - min(int(one[0]) for one in times)
        room = self._spare_cells + sum(map(len, times)) * limits.cells_per_point
        if len(times) * (span // self._step + 1) <= min(room, limits.service_cells):
            return series
        self._reading.note(
            f"{shown(service)} has too many pods over time, and only their whole was kept. Put "
            "each deployment's under pods/."
        )
        return wholes

    def frame(self, owner: Owner) -> ServiceFrame | None:
        """An owner's frame, or None if it has no values. Only pods keep their empty series."""
        series, by_metric = dict[str, Series](), self._measures.of(owner)
        for metric, pieces in by_metric.items():
            times, values = _joined(pieces)
            name = f"{shown(metric)} of {shown(owner.service)}"
            times, values = _one_value_each(name, pieces, times, values, self._reading)
            if not owner.pods and not (present := np.isfinite(values)).all():
                times, values = times[present], values[present]
            if len(times):
                series[metric] = times // MICROS, values
        if not series:
            return None
        policy = self._decision.policy_for(owner.service)
        series = with_wholes(series, self._step, policy, self._reading)
        series = self._with_room_for_pods(owner.service, series)
        seconds = [times for times, _ in series.values()]
        self._check_room(owner.service, seconds, list(by_metric.values()))
        return frame_of(owner.service, series, self._step)
