"""MELODY's featurizers as published: three kinds of rule, nearest neighbour and median forecast."""

import math
from collections.abc import Sequence

import numpy as np

from rollwatch.core.records import Floats, Integers, SeriesKey
from rollwatch.features.neighbour import NearestNeighbour
from rollwatch.features.recurrent import Recurrent
from rollwatch.features.relative import GRID, NEVER_SEEN
from rollwatch.features.signals import Singles
from rollwatch.features.spec import FeatureSpec
from rollwatch.numerics.kernels import lean_kernel

ALGORITHMS = ("neighbour", "forecast")
ALGORITHM_COLUMNS = tuple(f"{name}_{pool}" for name in ALGORITHMS for pool in ("max", "mean"))
# Each rule's width and window, as multiples of the settings. The paper's own 19 are private.
RULES = {
    "statistics": ("statistics", 1.0, 1.0),
    "threshold": ("threshold", 1.0, 1.0),
    "missing": ("missing", 1.0, 1.0),
} | {
    f"{kind}{width:.2g}x{window:g}": (kind, width, window)
    for kind, widths, windows in (
        ("statistics", (2 / 3, 1.0, 1.5, 2.0), (0.5, 1.0, 2.5)),
        ("threshold", (1.0,), (0.5, 2.5, 5.0)),
        ("missing", (1.0,), (0.5, 3.0)),
    )
    for width in widths
    for window in windows
    if (width, window) != (1.0, 1.0)
}
RULE_COLUMNS = tuple(f"{name}_{pool}" for name in RULES for pool in ("max", "mean"))
RULES_OF_VERSION_1 = 3
LARGEST, FARTHEST = 1e30, 1e3
UNITLESS = ("over_sigmas", "over_highest", "absent", "unlike_history", "off_forecast")


@lean_kernel
def _summarise(history: Floats, summary: Floats, tail: Floats, lengths: Integers) -> None:
    """Each series' mean, deviation and maximum, and its last values, newest first."""
    for row in range(len(history)):
        values, count = history[row], 0
        for index in range(len(values) - 1, -1, -1):
            if not math.isnan(values[index]):
                tail[row, count] = values[index]
                count += 1
                if count == tail.shape[1]:
                    break
        lengths[row], last = count, tail[row, 0]
        total, squares, highest, count = 0.0, 0.0, last, 0
        for value in values:
            if not math.isnan(value):
                total, highest, count = total + (value - last), max(highest, value), count + 1
        mean = total / count
        for value in values:
            if not math.isnan(value):
                gap = value - last - mean
                squares += gap * gap
        summary[0, row], summary[1, row] = last + mean, math.sqrt(squares / count)
        summary[2, row] = highest


@lean_kernel
def _replace(ordered: Floats, old: float, new: float) -> None:
    """Swaps one value of a sorted array for another, keeping it sorted."""
    place = 0
    for index in range(len(ordered)):
        place += ordered[index] < old
    while place + 1 < len(ordered) and ordered[place + 1] < new:
        ordered[place] = ordered[place + 1]
        place += 1
    while place > 0 and ordered[place - 1] > new:
        ordered[place] = ordered[place - 1]
        place -= 1
    ordered[place] = new


@lean_kernel
def _middle(ordered: Floats) -> float:
    count = len(ordered)
    return (ordered[(count - 1) // 2] + ordered[count // 2]) / 2 if count else 0.0


@lean_kernel
def _advance(
    lines: Floats,
    windows: Integers,
    lengths: Integers,
    runs: Integers,
    forecasts: Floats,
    values: Floats,
    distances: Floats,
    out: Singles,
) -> None:
    """A rule holds once each step of its window is above its line or, with no line, missing.

    `forecasts` holds each series' window, newest first, the window sorted, and its changes sorted.
    """
    for row in range(len(values)):
        width = lengths[row]
        if width == 0:
            continue
        window, levels = forecasts[0, row], forecasts[1, row, :width]
        changes = forecasts[2, row, : width - 1]
        for step in range(values.shape[1]):
            value, now = values[row, step], out[step, row]
            for rule in range(len(windows)):
                line = lines[rule, row]
                holds = math.isnan(value) if math.isnan(line) else value > line
                runs[rule, row] = run = runs[rule, row] + 1 if holds else 0
                now[rule] = run >= windows[rule]
            if math.isnan(value):
                continue
            distance = distances[step, row]
            error = abs(value - _middle(levels) - width / 2 * _middle(changes))
            now[-2], now[-1] = LARGEST if distance > LARGEST else distance, min(error, LARGEST)
            oldest = window[width - 1]
            _replace(levels, oldest, value)
            if width > 1:
                _replace(changes, window[width - 2] - oldest, value - window[0])
            for index in range(width - 1, 0, -1):
                window[index] = window[index - 1]
            window[0] = value


@lean_kernel
def _without_units(units: Floats, out: Singles) -> None:
    for step in range(len(out)):
        for row in range(len(units)):
            for channel in range(out.shape[2] - len(ALGORITHMS), out.shape[2]):
                distance, unit = out[step, row, channel], units[row]
                if distance > 0:
                    ratio = min(distance / unit, FARTHEST) if unit > 0 else NEVER_SEEN
                    out[step, row, channel] = np.rint(math.log1p(ratio) * GRID) / GRID


class MelodyFeaturizer(Recurrent):
    """Distances are in each series' own units, so a model on them learns the services it saw."""

    def __init__(self, spec: FeatureSpec, series: Sequence[SeriesKey], history: Floats) -> None:
        settings = spec.settings
        rules = dict(list(RULES.items())[: RULES_OF_VERSION_1 if spec.version == 1 else None])
        self.channels = (*rules, *ALGORITHMS)
        steps = max(int(settings.history_hours * 3600) // spec.step_seconds, 1)
        history = np.ascontiguousarray(history[:, -steps:])
        mean, deviation, highest = summary = np.empty((3, len(history)))
        self._tail = np.full((len(history), settings.window), np.nan)
        self._lengths = np.empty(len(history), np.int64)
        _summarise(history, summary, self._tail, self._lengths)
        fixed = [
            settings.thresholds.get(key.metric, top)
            for key, top in zip(series, highest, strict=True)
        ]
        lines, windows = [], []
        for kind, width, window in rules.values():
            above = mean + width * settings.sigmas * deviation
            lines.append({"statistics": above, "threshold": fixed, "missing": mean * np.nan}[kind])
            usual = settings.missing_steps if kind == "missing" else settings.rule_steps
            windows.append(max(int(window * usual), 1))
        self._lines, self._windows = np.array(lines), np.array(windows)
        # The last value is a centre that no old spike can drag away from the usual values.
        centre = np.nan_to_num(self._tail[:, 0])
        unit = np.where(deviation > 0, deviation, np.where(centre != 0, np.abs(centre), 1.0))
        self._units = unit * ((deviation > 0) | (centre != 0))
        self._neighbour = NearestNeighbour(history, centre, unit, settings.window)
        self._runs = np.empty(self._lines.shape, np.int64)
        self._forecasts = np.empty((3, *self._tail.shape))
        super().__init__(self._runs, self._forecasts, *self._neighbour.state)

    def _start(self) -> None:
        self._neighbour.start()
        self._runs[:] = 0
        tail, (windows, levels, changes) = self._tail, self._forecasts
        windows[:], levels[:] = tail, np.sort(tail)
        changes[:, :-1] = np.sort(tail[:, :-1] - tail[:, 1:])

    def _run(self, values: Floats, steps: Integers, out: Singles) -> None:
        fixed, distances = (self._lines, self._windows, self._lengths), self._neighbour.take(values)
        _advance(*fixed, self._runs, self._forecasts, values, distances, out)


class UnitlessMelody(MelodyFeaturizer):
    """The paper's three kinds of rule, and its distances against each series' own deviation."""

    def __init__(self, spec: FeatureSpec, series: Sequence[SeriesKey], history: Floats) -> None:
        super().__init__(spec.model_copy(update={"version": 1}), series, history)
        self.channels = UNITLESS

    def _run(self, values: Floats, steps: Integers, out: Singles) -> None:
        super()._run(values, steps, out)
        _without_units(self._units, out)
