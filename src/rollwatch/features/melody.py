"""MELODY's featurizers as published: three kinds of rule, nearest neighbour and median forecast."""

from collections.abc import Sequence

import numpy as np

from rollwatch.core.records import Floats, Integers, SeriesKey
from rollwatch.features.neighbour import NearestNeighbour
from rollwatch.features.relative import GRID, NEVER_SEEN
from rollwatch.features.signals import Singles
from rollwatch.features.spec import FeatureSpec
from rollwatch.numerics.kernels import kernel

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


@kernel
def _summarise(history: Floats, window: int) -> tuple[Floats, Floats, Floats, Floats, Integers]:
    """Each series' mean, deviation and maximum, and its last values with the gaps closed up."""
    mean, deviation, highest = np.full((3, len(history)), np.nan)
    tail = np.zeros((len(history), window))
    lengths = np.zeros(len(history), np.int64)
    for row in range(len(history)):
        values = history[row][~np.isnan(history[row])]
        if len(values):
            offsets = values - values[-1]
            mean[row], deviation[row] = values[-1] + offsets.mean(), offsets.std()
            highest[row] = values.max()
            lengths[row] = min(window, len(values))
            tail[row, : lengths[row]] = values[-window:]
    return mean, deviation, highest, tail, lengths


@kernel
def _rules(
    values: Floats, since: int, lines: Floats, windows: Integers, known: Integers, out: Singles
) -> None:
    """A rule holds once each step of its window is above its line or, with no line, missing."""
    for row in np.flatnonzero(known):
        for rule, window in enumerate(windows):
            line, run = lines[rule, row], 0
            for step in range(max(since - window + 1, 0), values.shape[1]):
                value = values[row, step]
                run = run + 1 if (np.isnan(value) if np.isnan(line) else value > line) else 0
                if step >= since:
                    out[step - since, row, rule] = run >= window


@kernel
def _replace(ordered: Floats, old: float, new: float) -> None:
    """Swaps one value of a sorted array for another, keeping it sorted."""
    place = np.searchsorted(ordered, old)
    while place + 1 < len(ordered) and ordered[place + 1] < new:
        ordered[place] = ordered[place + 1]
        place += 1
    while place > 0 and ordered[place - 1] > new:
        ordered[place] = ordered[place - 1]
        place -= 1
    ordered[place] = new


@kernel
def _middle(ordered: Floats) -> float:
    return (
        (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2 if len(ordered) else 0
    )


@kernel
def _forecast(tail: Floats, lengths: Integers, state: Floats, values: Floats, since: int) -> Floats:
    """`state` holds, for each series, its window, the window sorted, and its changes sorted."""
    result = np.full((values.shape[1] - since, len(values)), np.nan)
    for row in range(len(values)):
        width = lengths[row]
        if width == 0:
            continue
        window, levels = state[row, 0, :width], state[row, 1, :width]
        changes = state[row, 2, : width - 1]
        if since == 0:
            window[:] = tail[row, :width]
            levels[:] = np.sort(window)
            changes[:] = np.sort(window[1:] - window[:-1])
        for step in range(since, values.shape[1]):
            value = values[row, step]
            if np.isnan(value):
                continue
            result[step - since, row] = abs(value - _middle(levels) - width / 2 * _middle(changes))
            _replace(levels, window[0], value)
            if width > 1:
                _replace(changes, window[1] - window[0], value - window[-1])
            for index in range(width - 1):
                window[index] = window[index + 1]
            window[-1] = value
    return result


class MelodyFeaturizer:
    """Distances are in each series' own units, so a model on them learns the services it saw."""

    def __init__(self, spec: FeatureSpec, series: Sequence[SeriesKey], history: Floats) -> None:
        settings = spec.settings
        rules = dict(list(RULES.items())[: RULES_OF_VERSION_1 if spec.version == 1 else None])
        self.channels = (*rules, *ALGORITHMS)
        steps = max(int(settings.history_hours * 3600) // spec.step_seconds, 1)
        history = np.ascontiguousarray(history[:, -steps:])
        mean, deviation, highest, self._tail, self._lengths = _summarise(history, settings.window)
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
        centre = self._tail[np.arange(len(history)), self._lengths - 1]
        unit = np.where(deviation > 0, deviation, np.where(centre != 0, np.abs(centre), 1.0))
        self.unit = unit * ((deviation > 0) | (centre != 0))
        self._neighbour = NearestNeighbour(history, centre, unit, settings.window)
        self._forecasts = np.empty((len(history), 3, settings.window))
        self._position = 0

    def advance(self, values: Floats, steps: Integers, since: int) -> Singles:
        out = np.full((len(steps) - since, len(values), len(self.channels)), np.nan, np.float32)
        _rules(values, since, self._lines, self._windows, self._lengths, out)
        out[:, :, -2] = np.minimum(self._neighbour.advance(values, since), LARGEST)
        start = since if since == self._position else 0
        self._position = len(steps)
        errors = _forecast(self._tail, self._lengths, self._forecasts, values, start)
        out[:, :, -1] = np.minimum(errors[since - start :], LARGEST)
        return out


class UnitlessMelody:
    """The paper's three kinds of rule, and its distances against each series' own deviation."""

    channels: tuple[str, ...] = UNITLESS

    def __init__(self, spec: FeatureSpec, series: Sequence[SeriesKey], history: Floats) -> None:
        self._inner = MelodyFeaturizer(spec.model_copy(update={"version": 1}), series, history)

    def advance(self, values: Floats, steps: Integers, since: int) -> Singles:
        out = self._inner.advance(values, steps, since)
        own, unit = out[:, :, -len(ALGORITHMS) :], self._inner.unit[:, None]
        distances = np.where(unit > 0, own / np.where(unit > 0, unit, 1), NEVER_SEEN * np.sign(own))
        distances = np.minimum(distances, FARTHEST)
        out[:, :, -len(ALGORITHMS) :] = np.rint(np.log1p(distances) * GRID) / GRID
        return out
