"""From a service's raw metrics to what a detector reads."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rollwatch.core.records import ServiceFrame
from rollwatch.detectors.base import Array, Steps
from rollwatch.detectors.baseline import Profile, level_context, without_level
from rollwatch.detectors.harmless import LINGERING_STEPS, Harmless
from rollwatch.meaning import first
from rollwatch.meaning.records import Meaning
from rollwatch.meaning.resolve import meanings_in
from rollwatch.numerics.counters import increases
from rollwatch.numerics.quantiles import mean
from rollwatch.settings.base import Section
from rollwatch.settings.decision import DecisionSettings
from rollwatch.settings.detector import Scaling

LIMIT = 100.0
"""No input is more standard deviations from usual than this, so nothing downstream overflows."""
LARGEST_VALUE = 1e100
# A stream keeps this many steps, to find the total that a counter last had.
LONGEST_GAP = 60
SPREAD_OF_A_CONSTANT = 0.01
SMALLEST_SPREAD = 1e-12
SMALLEST_RESIDUAL_SPREAD = 0.05


def raw_steps(values: Array, first_slot: int, step_seconds: int) -> Steps:
    """A frame's values, turned to a row per step. Infinite values are gaps."""
    rows = np.array(values.T, np.float64, order="C")
    rows[np.isinf(rows)] = np.nan
    return Steps(np.clip(rows, -LARGEST_VALUE, LARGEST_VALUE, out=rows), first_slot, step_seconds)


def as_rates(values: Array, counters: Array) -> Array:
    """Counters as their rise per step."""
    rates = values.copy() if counters.any() else values
    for column in np.flatnonzero(counters):
        rates[:, column] = increases(np.array(values[:, column], np.float64), LONGEST_GAP)
    return rates


def centre_and_spread(values: Array) -> tuple[Array, Array]:
    """Each column's mean and standard deviation, with a floor. NaN for an empty column."""
    centre = mean(values)
    spread = np.sqrt(mean(np.square(values - centre)))
    floor = np.maximum(SPREAD_OF_A_CONSTANT * np.abs(centre), SMALLEST_SPREAD)
    # Rounding leaves a constant a spread of about 1e-16 of its level.
    return centre, np.where(spread > SMALLEST_SPREAD * np.abs(centre), spread, floor)


class Recipe(Section):
    """How one fitted detector's inputs are made and its scores smoothed. Stored in its bundle."""

    scaling: Scaling
    smoothing: float
    history_steps: int
    masked: dict[str, tuple[str, ...]]
    decision: DecisionSettings | None
    """Says which metrics are counters. None if they are increases already."""
    columns: tuple[str, ...] | None = None
    """The metrics that the detector binds to, or None if it takes each service's own."""
    fleet_scales: dict[str, tuple[float, float]] = {}
    """Each metric's mean and standard deviation over the training fleet."""
    join_steps: int = 0
    adapts_daily: bool = False
    """Whether a batch adapts afresh each day, as the service does."""
    definitions: dict[str, str] | None = None
    """Each metric's query. None in a detector that was trained with the first table of names."""

    def meanings(self, frame: ServiceFrame) -> tuple[Array, list[Meaning]]:
        """Which metrics are counters, and what each means, if the detector reads that."""
        if self.decision is None:
            return np.zeros(len(frame.metrics), bool), []
        if self.definitions is None:
            named = first.counters_in(frame, self.decision)
            return np.array([one in named for one in frame.metrics], bool), []
        found = list(meanings_in(frame, self.decision, self.definitions).values())
        return np.array([one.form == "counter" for one in found], bool), found

    def reads(self, service: str, metric: str) -> bool:
        masked = (*self.masked.get(service, ()), *self.masked.get("*", ()))
        return metric not in masked and (self.columns is None or metric in self.columns)

    def context(self, step_seconds: int) -> int:
        """How many raw steps before a step go into its scaled value."""
        level = level_context(step_seconds) if self.scaling == "residual" else 0
        return LONGEST_GAP + LINGERING_STEPS + level


@dataclass(frozen=True, eq=False)
class Scaler:
    """A recipe adapted to one service. A metric with no past to scale it by stays a gap."""

    sources: Array
    """Which of the service's metrics are read."""
    targets: Array
    """The detector's column for each of them."""
    width: int
    counters: Array
    centre: Array
    spread: Array
    profile: Profile | None = None
    residual_spread: Array | None = None
    harmless: Harmless | None = None

    @classmethod
    def of(cls, recipe: Recipe, service: str, metrics: tuple[str, ...], past: Steps) -> Self:
        read = [metric for metric in metrics if recipe.reads(service, metric)]
        columns = read if recipe.columns is None else list(recipe.columns)
        sources = np.array([metrics.index(metric) for metric in read], np.intp)
        own = replace(past, values=past.values.take(sources, axis=1))
        frame = ServiceFrame(service, tuple(read), own.first_slot, own.step_seconds, own.values.T)
        counters, meanings = recipe.meanings(frame)
        centre, spread = centre_and_spread(as_rates(own.values, counters))
        means = centre.copy()
        if recipe.scaling == "global":
            for index, metric in enumerate(read):
                if metric in recipe.fleet_scales:
                    centre[index], spread[index] = recipe.fleet_scales[metric]
        targets = np.array([columns.index(metric) for metric in read], np.intp)
        scaler = cls(sources, targets, len(columns), counters, centre, spread)
        if not len(past) or not read:
            return scaler
        harmless = Harmless.of(meanings, scaler._standard(past), means, spread)
        scaler = replace(scaler, harmless=harmless)
        return scaler._with_profile(past) if recipe.scaling == "residual" else scaler

    def _with_profile(self, past: Steps) -> Self:
        scaled = self.scaled(past, len(past))
        profile = Profile.of(scaled)
        residuals = without_level(profile.removed(scaled), len(past))
        spread = np.sqrt(mean(np.square(residuals)))
        spread = np.where(spread > 0, np.maximum(spread, SMALLEST_RESIDUAL_SPREAD), 1)
        return replace(self, profile=profile, residual_spread=spread)

    def _standard(self, raw: Steps) -> Steps:
        rates = as_rates(raw.values.take(self.sources, axis=1), self.counters)
        values = np.clip((rates - self.centre) / self.spread, -LIMIT, LIMIT).astype(np.float32)
        return replace(raw, values=values)

    def scaled(self, raw: Steps, count: int, launches: Sequence[int] = ()) -> Steps:
        """The last `count` of some raw steps, scaled. The others are their context."""
        steps = self._standard(raw)
        values, signs = steps.values, None
        if self.harmless is not None:
            values, signs = self.harmless.removed(steps, launches), np.zeros(self.width, np.float32)
            signs[self.targets] = self.harmless.signs
        if not np.array_equal(self.targets, np.arange(self.width)):
            own, values = values, np.full((len(raw), self.width), np.nan, np.float32)
            values[:, self.targets] = own
        steps = replace(raw, values=values, signs=signs)
        if self.profile is None or self.residual_spread is None:
            return steps.last(count)
        values = without_level(self.profile.removed(steps), count) / self.residual_spread
        return replace(steps.last(count), values=np.clip(values, -LIMIT, LIMIT))
