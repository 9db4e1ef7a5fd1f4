"""A deployment's points on the grid, whatever order they came in and however often."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, NamedTuple, Self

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
SPARE_STEPS = 8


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


def _longer(array: NDArray[Any], length: int, spare: int, in_place: bool) -> NDArray[Any]:
    """With more columns, which are not yet set. It leaves room, so that most steps copy nothing."""
    room = array.base if in_place else None
    if room is None or room.shape[-1] < length:
        room = np.empty((*array.shape[:-1], length + max(length // 8, spare)), array.dtype)
        room[..., : array.shape[-1]] = array
    return room[..., :length]


def _bytes_behind(array: NDArray[Any]) -> int:
    return int((array if array.base is None else array.base).nbytes)


class Size(NamedTuple):
    series: int
    steps: int
    points: int


@dataclass(frozen=True, eq=False)
class Recording:
    """What it shows never changes, so a write that fails leaves no trace in memory.

    Points come at `input_step` and are laid on `step_seconds`, which may be longer.
    """

    first_slot: int
    input_step: int
    step_seconds: int
    oldest: int
    """The time of the earliest point, the history's included."""
    rows: dict[tuple[str, str], int] = field(default_factory=dict)
    """Each series' row, in order of arrival."""
    places: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    """Each lane's row in the matrix."""
    keys: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    values: Floats = field(default_factory=lambda: np.empty(0))
    matrix: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """By step: the live series in order of name, and then those of the control."""
    newest: int | None = None
    """The time of the latest point that is not of the control."""
    has_control: bool = False
    has_slices: bool = False
    strays: int = 0
    """The points that lie too far ahead to be judged yet."""
    amendments: int = 0
    """How often points have added a series or changed the history."""
    heirs: Iterator[int] = field(default_factory=count)
    """Only the first recording that is made from this one may fill the room behind its arrays."""

    @classmethod
    def of(cls, begins: int, input_step: int, step_seconds: int, history: Sequence[Strip]) -> Self:
        series = [(strip.service, strip.metric) for strip in history]
        oldest = min([begins, *(strip.start for strip in history if len(strip.values))])
        first = first_slot(begins, step_seconds)
        return cls(first, input_step, step_seconds, oldest)._with_series(series)

    @property
    def series(self) -> tuple[SeriesKey, ...]:
        """In order of name."""
        return tuple(SeriesKey(*key) for key in sorted(self.rows))

    @property
    def nbytes(self) -> int:
        return sum(map(_bytes_behind, (self.keys, self.values, self.matrix)))

    def _unknown(self, series: Sequence[tuple[str, str]]) -> int:
        return len(series) - sum(map(self.rows.__contains__, series))

    def _with_series(self, series: Sequence[tuple[str, str]]) -> Self:
        if not self._unknown(series):
            return self
        rows = dict(self.rows)
        for key in series:
            rows.setdefault(key, len(rows))
        ranks = np.argsort([rows[key] for key in sorted(rows)])
        places = np.column_stack([ranks, ranks + len(rows)]).ravel()
        matrix = np.full((len(places), self.matrix.shape[1]), np.nan)
        matrix[places[: len(self.places)]] = self.matrix[self.places]
        return replace(
            self,
            rows=rows,
            has_slices=self.has_slices or any(slice_of(metric) for _, metric in series),
            places=places,
            matrix=matrix,
            amendments=self.amendments + 1,
        )

    def _changed(self, **changes: object) -> Self:
        """`dataclasses.replace` at a fraction of its cost, with arrays that have no heir yet."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), heirs=count(), **changes)
        return copy

    def _appended(
        self, keys: NDArray[np.int64], values: Floats, in_place: bool
    ) -> tuple[NDArray[np.int64], Floats]:
        had, spare = len(self.keys), SPARE_STEPS * len(self.rows)
        all_keys = _longer(self.keys, had + len(keys), spare, in_place)
        all_values = _longer(self.values, had + len(keys), spare, in_place)
        all_keys[had:], all_values[had:] = keys, values
        return all_keys, all_values

    def _with_next_step(self, points: Points) -> Self | None:
        """The usual step, in short: one time, in the next column, and no series new or twice."""
        (time, last), width = points.span, self.matrix.shape[1]
        if time != last or slot_of(time, self.step_seconds) - self.first_slot != width:
            return None
        if self.strays or None in (rows := list(map(self.rows.get, points.series))):
            return None
        control = points.table["control"]
        lanes = 2 * np.array(rows, np.int64)[points.table["row"]] + control
        order = lanes.argsort()
        lanes, values = lanes[order], points.table["value"][order]
        if np.count_nonzero(lanes[1:] == lanes[:-1]):
            return None
        in_place, of_control = next(self.heirs) == 0, np.count_nonzero(control)
        keys, all_values = self._appended(lanes + (time << LANE_BITS), values, in_place)
        matrix = _longer(self.matrix, width + 1, SPARE_STEPS, in_place)
        column = matrix[:, width]
        column.fill(np.nan)
        column[self.places[lanes]] = values
        return self._changed(
            keys=keys,
            values=all_values,
            matrix=matrix,
            oldest=min(self.oldest, time),
            newest=self.newest if of_control == len(lanes) else time,
            has_control=self.has_control or bool(of_control),
        )

    def with_points(self, points: Points) -> tuple[Self, Points]:
        """The recording with these points in it, and those of them that were news.

        A later value for the same time corrects the earlier one, but a gap never erases a value.
        """
        if not len(points):
            return self, points
        if stepped := self._with_next_step(points):
            return stepped, points
        named, table = self._with_series(points.series), points.table
        rows = np.array([named.rows[key] for key in points.series])
        keys = table["time"] << LANE_BITS | 2 * rows[table["row"]] + table["control"]
        chosen = _last_of_each(keys, table["value"])
        keys, values = keys[chosen], table["value"][chosen]
        places, unseen = np.searchsorted(self.keys, keys), np.ones(len(keys), bool)
        if len(self.keys):
            nearest = np.minimum(places, len(self.keys) - 1)
            unseen = self.keys[nearest] != keys
            is_news = unseen | ~np.isnan(values) & (values != self.values[nearest])
            chosen, keys, values = chosen[is_news], keys[is_news], values[is_news]
            places, unseen = places[is_news], unseen[is_news]
        if not len(news := points.where(chosen)):
            return named, news
        in_place = next(self.heirs) == 0
        if places[0] == len(self.keys):
            all_keys, all_values = self._appended(keys, values, in_place)
        else:
            all_values = self.values.copy()
            all_values[places[~unseen]] = values[~unseen]
            all_values = np.insert(all_values, places[unseen], values[unseen])
            all_keys = np.insert(self.keys, places[unseen], keys[unseen])
        return named._regridded(all_keys, all_values, news, in_place), news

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

    def _regridded(
        self, keys: NDArray[np.int64], values: Floats, news: Points, in_place: bool
    ) -> Self:
        times, laid = news.table["time"], self._less_strays(keys)
        changed = slot_of(int(times[0]), self.step_seconds) - self.first_slot
        width = max(self._column_of(laid[-1]) + 1, 0) if len(laid) else 0
        kept = min(max(changed, 0), self.matrix.shape[1], width)
        in_place &= kept == self.matrix.shape[1]
        matrix = _longer(self.matrix[:, :kept], width, SPARE_STEPS, in_place)
        matrix[:, kept:] = np.nan
        tail = slice(self._place_of(laid, kept), len(laid))
        columns = slot_of(keys[tail] >> LANE_BITS, self.step_seconds) - self.first_slot
        _lay(matrix, self.places[keys[tail] & LANES], columns, values[tail])
        live_times = (keys[tail][keys[tail] & 1 == 0][-1:] >> LANE_BITS).tolist()
        return self._changed(
            keys=keys,
            values=values,
            matrix=matrix,
            oldest=min(self.oldest, int(times[0])),
            newest=max(live_times + ([] if self.newest is None else [self.newest]), default=None),
            has_control=self.has_control or bool(news.table["control"].any()),
            strays=len(keys) - len(laid),
            amendments=self.amendments + (changed < 0),
        )

    def shows_life(self, points: Points) -> bool:
        """Whether any is a value of the new pods, in a step that is judged."""
        slots = self.first_slot, self.first_slot + self.matrix.shape[1]
        start, end = (first_time(slot, self.step_seconds) for slot in slots)
        if len(points) and not start <= points.span[0] <= points.span[1] < end:
            points = points.where((points.table["time"] >= start) & (points.table["time"] < end))
        return points.live_values > 0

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
        """The live and control values, with series in order of name. Do not write to them."""
        steps, series = self.steps(closed), len(self.rows)
        control = self.matrix[series:, :steps] if self.has_control else None
        return self.matrix[:series, :steps], control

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
        first, last = points.span if len(points) else (self.oldest, self.oldest)
        series = len(self.rows) + self._unknown(points.series)
        end = slot_of(max(last, self.oldest), self.step_seconds) + 1
        steps = max(end - self.first_slot, self.matrix.shape[1])
        past = len(self._history_span(min(first, self.oldest), series))
        live = max(LIVE_WEIGHT * series * steps, len(self.keys) + len(points))
        return Size(series, steps, series * past + live)

    def first_step(self, points: Points) -> int:
        """The first step that these points may change. It is negative for the history."""
        width = self.matrix.shape[1]
        if not len(points):
            return width
        return min(width, slot_of(points.span[0], self.step_seconds) - self.first_slot)

    def work_for(self, points: Points, size: Size) -> float:
        """What it takes to judge these points after the others, given the size with them."""
        first = self.first_step(points)
        if first < 0 or size.series > len(self.rows):
            return size.points + SERIES_WEIGHT * size.series
        anew = size.series * (SERIES_WEIGHT + LIVE_WEIGHT * (size.steps - first))
        copied = max(self.matrix.size, len(self.keys)) if first < self.matrix.shape[1] else 0
        return anew + len(points) + COPY_WEIGHT * copied

    def _past(self, history: Sequence[Strip]) -> tuple[Floats, int]:
        """The history at the input's step, and how many early points it had no place for."""
        span = self._history_span(self.oldest)
        places = self.places[::2]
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
