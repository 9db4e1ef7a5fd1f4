"""The stretch of time that is to be explained, beside what came before it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.records import Floats, SeriesKey
from rollwatch.meaning.records import Meaning
from rollwatch.numerics.quantiles import mean, quantiles

RECENT_STEPS = 60
USUAL_QUANTILES = (0.01, 0.99)


def largest(rows: Floats) -> Floats:
    """Each row's maximum, skipping NaN, and never below zero."""
    return np.asarray(np.fmax.reduce(rows, axis=1, initial=0.0))


def means(rows: Floats) -> Floats:
    """Each row's mean, skipping NaN. A row with no value gives zero."""
    return np.nan_to_num(mean(rows, axis=1))


@dataclass(frozen=True, eq=False)
class Window:
    """Arrays have one row per series. `history` ends where `live` begins, at time `start`."""

    series: tuple[SeriesKey, ...]
    start: int
    step_seconds: int
    history: Floats
    live: Floats
    usual: Floats
    """The low and high end of each series' usual range."""
    bad_up: NDArray[np.bool_]
    bad_down: NDArray[np.bool_]
    meanings: Sequence[Meaning]
    settling_steps: int = 0
    """The first steps, in which a restart makes harmless spikes."""

    def time_of(self, step: int) -> int:
        return self.start + step * self.step_seconds

    def harmful(self, changes: Floats) -> Floats:
        """The size of each change, or zero where it goes in the harmless direction."""
        return np.abs(changes) * np.where(changes > 0, self.bad_up[:, None], self.bad_down[:, None])

    @cached_property
    def level(self) -> Floats:
        """Where each series stood just before, or failing that, where it usually stands."""
        recent = quantiles(self.history[:, -RECENT_STEPS:], (0.5,))[0]
        return np.asarray(np.where(np.isnan(recent), self.usual.mean(axis=1), recent))

    @cached_property
    def vanished(self) -> NDArray[np.bool_]:
        """The series that reported steadily until the window, and never in it."""
        before = ~np.isnan(self.history[:, -RECENT_STEPS:])
        steady = before.sum(axis=1) > 0.9 * before.shape[1]
        return np.asarray(steady & np.isnan(self.live).all(axis=1) & (self.bad_up | self.bad_down))
