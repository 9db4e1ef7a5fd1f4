"""Rivals that learn nothing: what teams use today. Each scores a rollout's steps in [0, 1]."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Floats, Rollout
from rollwatch.core.time import DAY
from rollwatch.models.methods.kayenta import canary_score

HISTORY_SECONDS = 2 * DAY
KAYENTA_BASELINE_SECONDS = 3600
KAYENTA_FIRST_STEP = 3
KAYENTA_MARGINAL = 75
LEAST_SPREAD, LEAST_RELATIVE_SPREAD = 1e-3, 0.01
Z_AT_HALF_SCORE = 10.0


def _last(rollout: Rollout, seconds: int) -> Floats:
    return rollout.history[:, -max(seconds // rollout.step_seconds, 1) :]


def _z_scores(rollout: Rollout) -> Floats:
    """Absolute z-scores as (series, steps), and 0 where a value or its history is missing."""
    history = _last(rollout, HISTORY_SECONDS)
    known = ~np.isnan(history).all(axis=1)
    mean = np.nanmean(history[known], axis=1, keepdims=True)
    floor = np.maximum(LEAST_SPREAD, LEAST_RELATIVE_SPREAD * np.abs(mean))
    spread = np.maximum(np.nanstd(history[known], axis=1, keepdims=True), floor)
    scores = np.zeros(rollout.live.shape)
    scores[known] = np.nan_to_num(np.abs(rollout.live[known] - mean) / spread)
    return scores


def largest_z_score(rollout: Rollout) -> Floats:
    largest = _z_scores(rollout).max(axis=0, initial=0.0)
    return largest / (largest + Z_AT_HALF_SCORE)


def three_sigma(rollout: Rollout) -> Floats:
    """The share of series that are more than three standard deviations from their mean."""
    return (_z_scores(rollout) > 3).sum(axis=0) / max(len(rollout.series), 1)


def kayenta(rollout: Rollout) -> Floats:
    """The share of series that fail so far, against the control or else the hour before."""
    scores = np.zeros(rollout.live.shape[1])
    before, control = _last(rollout, KAYENTA_BASELINE_SECONDS), rollout.control
    for steps in range(KAYENTA_FIRST_STEP, len(scores) + 1):
        baseline = before if control is None else control[:, :steps]
        scores[steps - 1] = 1 - canary_score(rollout.live[:, :steps], baseline) / 100
    return scores


class Baseline(NamedTuple):
    scores: Callable[[Rollout], Floats]
    threshold: float | None
    """The threshold that is part of the rule, if it has one."""


BASELINES = {
    "largest-z": Baseline(largest_z_score, None),
    "three-sigma": Baseline(three_sigma, float(np.finfo(float).tiny)),
    "kayenta": Baseline(kayenta, 1 - KAYENTA_MARGINAL / 100),
}
