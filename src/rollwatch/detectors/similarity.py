"""Whether a fleet suits one shared detector: the two statistics of Uni-AD, section III-D."""

import warnings
from dataclasses import dataclass

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.time import DAY
from rollwatch.detectors.base import Array, Fleet, Steps
from rollwatch.detectors.fitting import end_of
from rollwatch.detectors.fleet import fleet_of, recipe_for
from rollwatch.detectors.methods.linear import Mahalanobis
from rollwatch.errors import TooLittleDataError
from rollwatch.numerics.quantiles import quantile
from rollwatch.settings.root import Settings


@dataclass(frozen=True)
class Sharing:
    period_similarity: float
    """The mean correlation between two days of the same service."""
    repeatability: float
    """The share of pairs of services whose typical days correlate more than that."""


def _days(steps: Steps) -> Array:
    """The days from midnight UTC that are at least half there, with a row for each."""
    period = DAY // steps.step_seconds
    first = -(steps.first_slot % period)
    end = first + (len(steps) - first) // period * period
    days = steps.between(first, end).values.reshape(-1, period * steps.values.shape[1])
    whole = steps.between(first, end).observed.reshape(-1, period).mean(axis=1) >= 0.5
    return np.asarray(days[whole])


def _correlations(rows: Array) -> Array:
    """Pearson's coefficient for each pair of rows. Gaps are at the usual level; a constant is 0."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        matrix = np.nan_to_num(np.corrcoef(np.nan_to_num(rows)))
    return np.asarray(matrix[np.triu_indices(len(rows), 1)])


def sharing_of(fleet: Fleet) -> Sharing | None:
    """None unless two services have two days each. All traces must have the same columns."""
    if DAY % fleet.traces[0].steps.step_seconds:
        return None
    similarities, typical = [], []
    for trace in fleet.traces:
        days = _days(trace.steps)
        if len(days) >= 2:
            similarities.append(_correlations(days).mean())
            typical.append(quantile(days, 0.5))
    if len(typical) < 2:
        return None
    similarity = float(np.mean(similarities))
    return Sharing(similarity, float(np.mean(_correlations(np.array(typical)) > similarity)))


def sharing_in(dataset: Dataset, settings: Settings) -> Sharing | None:
    """The statistics of a whole dataset, with each service in its own standard deviations."""
    settings, until = settings.changed(detector={"scaling": "service"}), end_of(dataset)
    recipe = recipe_for(Mahalanobis, dataset, until, settings)
    try:
        return sharing_of(fleet_of(dataset, until, recipe, settings))
    except TooLittleDataError:
        return None
