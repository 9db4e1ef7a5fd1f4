"""The history on each metric's scale. A metric that mirrors the one before it shares its row."""

from typing import NamedTuple, Self

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.measure.cadence import newest
from rollwatch.decision.measure.history import NOISE_SAMPLES, History
from rollwatch.decision.measure.metrics import Metrics, scaled_by
from rollwatch.numerics.medians import median


class Samples(NamedTuple):
    week: Floats
    """Rows by steps."""
    fresh: Flags
    """For the newest of those steps, which hold a sample."""
    values: Floats
    """The newest samples, with gaps closed up and NaN before the first."""
    row: Integers
    flip: Floats
    """Each metric's values are its row times this."""

    @classmethod
    def of(cls, history: History, metrics: Metrics) -> Self:
        own = ~metrics.scale["mirrors"]
        week = scaled_by(metrics.scale[own], history.week, history.week_volumes)
        past = week[:, -history.measured.shape[1] :]
        fresh = history.fresh[metrics.row[own]] & ~np.isnan(past)
        values = newest(week, fresh, NOISE_SAMPLES)
        return cls(week, fresh, values, np.cumsum(own) - 1, np.where(own, 1.0, -1.0))

    def by_metric(self, rows: Floats, chosen: Flags | Integers | slice = slice(None)) -> Floats:
        return np.ascontiguousarray((rows[self.row[chosen]].T * self.flip[chosen]).T)

    def median(self, rows: Floats) -> Floats:
        """For each metric, along the last axis."""
        return self.by_metric(median(rows))
