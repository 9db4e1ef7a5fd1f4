"""A deployment's points on the grid, whatever order they came in and however often."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rollwatch.core import grid
from rollwatch.core.records import Floats, Metadata, Rollout, SeriesKey, ServiceFrame
from rollwatch.core.slices import history_steps, slice_of
from rollwatch.core.time import WEEK, first_slot, first_time, slot_of
from rollwatch.store.points import Points, Strip

# A point's key is its time, then its lane: twice its series' row, plus one for the control.
LANE_BITS = 16
LANES = (1 << LANE_BITS) - 1
# A few points that lie this many steps beyond all others wait until more join them.
STRAY_STEPS = 30
# The judge keeps its evidence for each live point, and only a summary of the history.
LIVE_WEIGHT = 5
# What a step costs for each series, and for each point that it only copies, in points of history.
SERIES_WEIGHT, COPY_WEIGHT = 20, 0.1


def _rising(keys: NDArray[np.int64]) -> bool:
    return bool((keys[1:] > keys[:-1]).all())


def _last_of_each(keys: NDArray[np.int64], values: Floats) -> NDArray[np.int64]:
    """In order of key, the place of each key's last value, or of its last gap if it has none."""
    if _rising(keys):
        return np.arange(len(keys))
    order = np.lexsort((~np.isnan(values), keys))
    return order[np.append(keys[order[1:]] != keys[order[:-1]], True)]


def _lay(
    matrix: Floats, lanes: NDArray[np.int64], columns: NDArray[np.int64], values: Floats
) -> None:
    """Writes points, given in order of time, into a matrix. Those of one cell are averaged."""
    cells = columns * len(matrix) + lanes
    if _rising(cells) or _rising(np.sort(cells)):
        matrix[lanes, columns] = values
        return
    # Lanes fit into 16 bits, which NumPy sorts in one pass.
    by_lane = np.argsort(lanes.astype(np.uint16), kind="stable")
    for own in np.split(by_lane, np.flatnonzero(np.diff(lanes[by_lane])) + 1):
        means = grid.frame_of("", {"": (columns[own], values[own])}, step_seconds=1)
        matrix[lanes[own[0]], means.first_slot : means.end_slot] = means.values[0]


class Size(NamedTuple):
    series: int
    steps: int
    points: int


@dataclass(frozen=True, eq=False)
class Recording:
    """Never changed in place, so a write that fails leaves no trace in memory.

    Points come at `input_step` and are laid on `step_seconds`, which may be longer.
    """

    begins: int
    input_step: int
    step_seconds: int
    oldest: int
    """The time of the earliest point, the history's included."""
    rows: dict[tuple[str, str], int] = field(default_factory=dict)
    """Each series' row, in order of arrival."""
    order: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    """The rows in order of name."""
    keys: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    values: Floats = field(default_factory=lambda: np.empty(0))
    matrix: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """Executors by steps."""
    newest: int | None = None
    """The time of the latest point that is not of the control."""
    has_control: bool = False
    has_slices: bool = False
    amendments: int = 0
    """How often points have added a series or changed the history."""

    @classmethod
    def of(cls, begins: int, input_step: int, step_seconds: int, history: Sequence[Strip]) -> Self:
        series = [(strip.service, strip.metric) for strip in history]
        oldest = min([begins, *(strip.start for strip in history if len(strip.values))])
        return cls(begins, input_step, step_seconds, oldest)._with_series(series)

    @property
    def first_slot(self) -> int:
        return first_slot(self.begins, self.step_seconds)

    @property
    def series(self) -> tuple[SeriesKey, ...]:
        """In order of name."""
        return tuple(SeriesKey(*key) for key in sorted(self.rows))

    @property
    def nbytes(self) -> int:
        return self.keys.nbytes + self.values.nbytes + self.matrix.nbytes

    def _unknown(self, series: Sequence[tuple[str, str]]) -> int:
        return len(series) - sum(map(self.rows.__contains__, series))

    def _with_series(self, series: Sequence[tuple[str, str]]) -> Self:
        if not self._unknown(series):
            return self
        rows = dict(self.rows)
        for key in series:
            rows.setdefault(key, len(rows))
        blank = np.full((2 * (len(rows) - len(self.rows)), self.matrix.shape[1]), np.nan)
        return replace(
            self,
            rows=rows,
            has_slices=self.has_slices or any(slice_of(metric) for _, metric in series),
            order=np.array([rows[key] for key in sorted(rows)]),
            matrix=np.vstack([self.matrix, blank]),
            amendments=self.amendments + 1,
        )

    def with_points(self, points: Points) -> tuple[Self, Points]:
        """The recording with these points in it, and those of them that were news.

        A later value for the same time corrects the earlier one, but a gap never erases a value.
        """
        if not len(points):
            return self, points
        named = self._with_series(points.series)
        table = points.table
        rows = np.array([named.rows[key] for key in points.series])
        keys = table["time"] << LANE_BITS | 2 * rows[table["row"]] + table["control"]
        chosen = _last_of_each(keys, table["value"])
        keys, values = keys[chosen], table["value"][chosen]
        if not len(self.keys) or keys[0] > self.keys[-1]:
            all_keys = np.concatenate([self.keys, keys])
            all_values = np.concatenate([self.values, values])
        else:
            places = np.searchsorted(self.keys, keys)
            nearest = np.minimum(places, len(self.keys) - 1)
            unseen = self.keys[nearest] != keys
            corrected = ~unseen & ~np.isnan(values) & (values != self.values[nearest])
            all_values = self.values.copy()
            all_values[places[corrected]] = values[corrected]
            all_values = np.insert(all_values, places[unseen], values[unseen])
            all_keys = np.insert(self.keys, places[unseen], keys[unseen])
            chosen = chosen[unseen | corrected]
        news = points.where(chosen)
        return (named._regridded(all_keys, all_values, news) if len(news) else named), news

    def _place_of(self, keys: NDArray[np.int64], column: int) -> int:
        """Where the keys of a step begin."""
        start = first_time(self.first_slot + column, self.step_seconds)
        return int(np.searchsorted(keys, start << LANE_BITS))

    def _column_of(self, key: np.int64) -> int:
        return slot_of(int(key >> LANE_BITS), self.step_seconds) - self.first_slot

    def _less_strays(self, keys: NDArray[np.int64]) -> NDArray[np.int64]:
        """Up to the last step that is near the one before it, or that half the series reached."""
        if not len(keys) or (last := self._column_of(keys[-1])) < STRAY_STEPS:
            return keys
        # Nearly always, that is the very last one.
        if self._place_of(keys, last - STRAY_STEPS) < self._place_of(keys, last):
            return keys
        starts = first_time(self.first_slot + np.arange(last + 2), self.step_seconds)
        places = np.searchsorted(keys, starts << LANE_BITS)
        columns = np.flatnonzero(counts := np.diff(places))
        near = np.diff(columns, prepend=-1) <= STRAY_STEPS
        kept = columns[near | (2 * counts[columns] >= len(self.rows))]
        return keys[: places[kept.max(initial=-1) + 1]]

    def _regridded(self, keys: NDArray[np.int64], values: Floats, news: Points) -> Self:
        times, laid = news.table["time"], self._less_strays(keys)
        changed = slot_of(int(times[0]), self.step_seconds) - self.first_slot
        width = max(self._column_of(laid[-1]) + 1, 0) if len(laid) else 0
        kept = min(max(changed, 0), self.matrix.shape[1], width)
        matrix = np.empty((len(self.matrix), width))
        matrix[:, :kept], matrix[:, kept:] = self.matrix[:, :kept], np.nan
        tail = slice(self._place_of(laid, kept), len(laid))
        columns = slot_of(keys[tail] >> LANE_BITS, self.step_seconds) - self.first_slot
        _lay(matrix, keys[tail] & LANES, columns, values[tail])
        live_times = (keys[tail][keys[tail] & 1 == 0][-1:] >> LANE_BITS).tolist()
        return replace(
            self,
            keys=keys,
            values=values,
            matrix=matrix,
            oldest=min(self.oldest, int(times[0])),
            newest=max(live_times + ([] if self.newest is None else [self.newest]), default=None),
            has_control=self.has_control or bool(news.table["control"].any()),
            amendments=self.amendments + (changed < 0),
        )

    @property
    def strays(self) -> int:
        """The points that lie too far ahead to be judged yet."""
        return len(self.keys) - self._place_of(self.keys, self.matrix.shape[1])

    def shows_life(self, points: Points) -> bool:
        """Whether any is a value of the new pods, in a step that is judged."""
        table = points.table
        columns = slot_of(table["time"], self.step_seconds) - self.first_slot
        within = (columns >= 0) & (columns < self.matrix.shape[1])
        return bool((within & ~table["control"] & ~np.isnan(table["value"])).any())

    def steps(self, closed: bool) -> int:
        """The steps to judge. While finer points may still come, only the complete ones."""
        if self.newest is None:
            return 0
        end = slot_of(self.newest, self.step_seconds) + 1
        if not closed and self.input_step < self.step_seconds:
            end = min(end, slot_of(self.newest + self.input_step, self.step_seconds))
        return min(max(end - self.first_slot, 0), self.matrix.shape[1])

    def steps_of_all(self) -> int:
        """The steps that are complete in every series."""
        newest = np.full(len(self.rows), (self.first_slot - 1) * self.step_seconds)
        np.maximum.at(newest, (self.keys & LANES) // 2, self.keys >> LANE_BITS)
        end = slot_of(int(newest.min()) + self.input_step, self.step_seconds)
        return max(end - self.first_slot, 0)

    def live(self, closed: bool) -> tuple[Floats, Floats | None]:
        """The live and control values, with series in order of name."""
        steps = self.matrix[:, : self.steps(closed)]
        return steps[2 * self.order], steps[2 * self.order + 1] if self.has_control else None

    def _early_points(self) -> tuple[NDArray[np.int64], NDArray[np.int64], Floats]:
        """The rows, times and values of points that belong before the first step."""
        times = self.keys >> LANE_BITS
        early = slot_of(times, self.step_seconds) < self.first_slot
        early &= (self.keys & 1 == 0) & ~np.isnan(self.values)
        return (self.keys[early] & LANES) // 2, times[early], self.values[early]

    def _history_span(self, oldest: int, series: int = 0) -> range:
        """The slots, at the input's step, of a history that reaches back to some time."""
        start = self.first_slot * self.step_seconds
        end, earliest = first_slot(start, self.input_step), start - WEEK
        if self.has_slices:
            steps = history_steps(max(series, len(self.rows)), True, self.input_step)
            earliest = start - steps * self.input_step
        return range(min(slot_of(max(oldest, earliest), self.input_step), end), end)

    def room_for(self, points: Points, most_series: int) -> Points:
        """Without the new slices that would make too many series. Their wholes still count them."""
        if (room := most_series - len(self.rows)) >= self._unknown(points.series):
            return points
        new = [key for key in points.series if key not in self.rows]
        slices = [key for key in new if slice_of(key[1])]
        left_out = set(slices[max(room - len(new) + len(slices), 0) :])
        return points.of_series([key not in left_out for key in points.series])

    def size_with(self, points: Points) -> Size:
        """How large it would be with these points, reckoned before anything is allocated."""
        times = points.table["time"]
        series = len(self.rows) + self._unknown(points.series)
        last = slot_of(int(times.max(initial=self.oldest)), self.step_seconds)
        steps = max(last + 1 - self.first_slot, self.matrix.shape[1])
        past = len(self._history_span(int(times.min(initial=self.oldest)), series))
        live = max(LIVE_WEIGHT * series * steps, len(self.keys) + len(points))
        return Size(series, steps, series * past + live)

    def work_for(self, points: Points) -> float:
        """What it takes to judge these points after the others, in the points of a `Size`."""
        size = self.size_with(points)
        first = self.matrix.shape[1]
        if len(points):
            oldest = slot_of(int(points.table["time"].min()), self.step_seconds)
            first = min(first, oldest - self.first_slot)
        if first < 0 or size.series > len(self.rows):
            return size.points + SERIES_WEIGHT * size.series
        anew = size.series * (SERIES_WEIGHT + LIVE_WEIGHT * (size.steps - first))
        return anew + len(points) + COPY_WEIGHT * max(self.matrix.size, len(self.keys))

    def _past(self, history: Sequence[Strip]) -> tuple[Floats, int]:
        """The history at the input's step, and how many early points it had no place for."""
        span = self._history_span(self.oldest)
        places = np.argsort(self.order)
        past = np.full((len(self.rows), len(span)), np.nan)
        for service, metric, start, values in history:
            offset = slot_of(start, self.input_step) - span.start
            within = values[max(-offset, 0) : max(len(span) - offset, 0)]
            row = past[places[self.rows[service, metric]], max(offset, 0) :]
            np.copyto(row[: len(within)], within, where=np.isfinite(within))
        rows, times, values = self._early_points()
        if not len(rows):
            return past, 0
        columns = slot_of(times, self.input_step) - span.start
        within_span = (columns >= 0) & (columns < len(span))
        late = np.full_like(past, np.nan)
        _lay(late, places[rows][within_span], columns[within_span], values[within_span])
        # A wrong clock must not make the new version's values the yardstick. So points only fill
        # gaps in the history that was sent, and the one step between it and the start.
        known = ~np.isnan(past)
        room = np.logical_or.accumulate(known[:, ::-1], axis=1)[:, ::-1]
        room[:, -1:] = room[~known.any(axis=1)] = True
        np.copyto(past, late, where=room & ~known)
        return past, int((~np.isnan(late) & (late != past)).sum())

    def left_out(self, history: Sequence[Strip]) -> int:
        """The points from before the start that would have changed or prolonged the history."""
        return self._past(history)[1] if self._place_of(self.keys, 0) else 0

    def history(self, history: Sequence[Strip]) -> Floats:
        """Up to a week before the first step, with series in order of name."""
        past, span = self._past(history)[0], self._history_span(self.oldest)
        if self.input_step == self.step_seconds:
            return past
        names = tuple(f"{row:06}" for row in range(len(past)))
        frame = ServiceFrame("", names, span.start, self.input_step, past)
        frame = grid.resampled(frame, self.step_seconds)
        oldest = frame.first_slot if frame.values.size else self.first_slot
        return frame.between(min(oldest, self.first_slot), self.first_slot)

    def rollout(self, history: Sequence[Strip], metadata: Metadata, closed: bool) -> Rollout:
        live, control = self.live(closed)
        return Rollout(
            series=self.series,
            first_slot=self.first_slot,
            step_seconds=self.step_seconds,
            history=self.history(history),
            live=live,
            control=control,
            metadata=metadata,
        )
