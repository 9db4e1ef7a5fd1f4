"""The default detector: distances from a service's own past, weighed by the fleet's incidents."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from rollwatch.core.files import read_json, write_json
from rollwatch.core.progress import log, track
from rollwatch.core.time import DAY, WEEK
from rollwatch.detectors.arrays import load_arrays, save_arrays
from rollwatch.detectors.base import Array, Detector, Fleet, Steps, Trace
from rollwatch.detectors.methods.default.views import MEMORY, Usual, features, window_for
from rollwatch.numerics.forest import Forest, grow
from rollwatch.numerics.ranges import ranges_of
from rollwatch.settings.root import Settings

FEWEST_INCIDENTS = 8
LABEL_FREE_VIEWS = ("day", "flat", "sustained", "calm")
SECONDS_BETWEEN_ADAPTATIONS = 3 * WEEK
NORMAL_ROWS, ANOMALOUS_ROWS = 5000, 1200
ANOMALOUS_WEIGHT = 0.12
"""What a stretch's incidents weigh together, as a share of its normal steps."""
TREES: dict[str, Any] = {
    "members": 1,
    "trees": 100,
    "learning_rate": 0.08,
    "num_leaves": 8,
    "max_depth": 4,
    "max_bin": 63,
    "feature_fraction": 0.3,
    "min_data_in_leaf": 50,
    "lambda_l2": 20,
}
LOGISTIC_STRENGTH = 0.005
PROBES, PROBE_STEPS = 7, 120
DETAILS = "default.json"


def _stretches(trace: Trace, settings: Settings) -> Iterator[tuple[Array, Array]]:
    """Features and truth after a trace's past, adapted as they would have been when live."""
    step = trace.steps.step_seconds
    history = int(settings.detector.history_days * DAY / step)
    length = max(SECONDS_BETWEEN_ADAPTATIONS // step, 1)
    observed = trace.steps.observed
    for first in range(trace.past, len(trace.steps), length):
        end = min(first + length, len(trace.steps))
        past = trace.steps.between(max(first - history, 0), first)
        if past.observed.any() and observed[first:end].any():
            usual = Usual.of(past)
            steps = trace.steps.between(first - window_for(step), end)
            views = usual.views(steps, MEMORY + end - first)
            rows = features(usual, views, usual.distances(views))[MEMORY:]
            yield rows[observed[first:end]], trace.anomalous[first:end][observed[first:end]]


def _examples(fleet: Fleet, settings: Settings) -> Iterator[tuple[Array, Array, Array]]:
    """Sampled rows, their truth and their weights. A long incident counts as its length's root."""
    rng = np.random.default_rng(settings.seed)
    for trace in track(fleet.traces, "services", len(fleet.traces)):
        for rows, anomalous in _stretches(trace, settings):
            normal = rng.permutation(np.flatnonzero(~anomalous))[:NORMAL_ROWS]
            yield rows[normal], anomalous[normal], np.ones(len(normal))
            if anomalous.any():
                lengths = np.diff(ranges_of(anomalous)).ravel()
                weights = np.repeat(lengths**-0.5, lengths)
                chosen = rng.permutation(len(weights))[:ANOMALOUS_ROWS]
                total = ANOMALOUS_WEIGHT * max(len(normal), 1)
                weights = weights[chosen] * total / weights[chosen].sum()
                yield rows[anomalous][chosen], np.ones(len(chosen), bool), weights


@dataclass(frozen=True, eq=False)
class Learned:
    """The two members that need incidents: monotone trees, and a logistic regression."""

    forest: Forest
    slopes: Array
    intercept: Array

    @classmethod
    def fit(cls, rows: Array, anomalous: Array, weights: Array, seed: int) -> Self:
        from sklearn.linear_model import LogisticRegression

        rising = [1] * rows.shape[1]
        forest = grow(
            rows, anomalous, weights=weights, seed=seed, monotone_constraints=rising, **TREES
        )
        centre, spread = rows.mean(axis=0, dtype=np.float64), rows.std(axis=0) + 0.05
        logistic = LogisticRegression(C=LOGISTIC_STRENGTH, max_iter=500)
        logistic.fit((rows - centre) / spread, anomalous, sample_weight=weights)
        slopes = logistic.coef_[0] / spread
        return cls(forest, slopes, logistic.intercept_ - centre @ slopes)

    def log_odds(self, rows: Array) -> Array:
        linear = rows @ self.slopes + self.intercept
        return np.asarray((self.forest.margins(rows).mean(axis=1) + linear) / 2)


@dataclass(frozen=True, eq=False)
class Adapted:
    usual: Usual
    level: float
    """The median score of a few stretches of this service's past.

    Incidents in a past widen its spreads and lower all its scores. Measured from this level,
    one threshold suits services with and without them.
    """


class DefaultDetector(Detector):
    """Takes any metrics of any service. With too few incidents it needs none."""

    binds_metrics = False
    learns_from_incidents = True
    fits_on_validation = True

    def __init__(self, window: int, learned: Learned | None) -> None:
        self.window, self.learned = window, learned

    @classmethod
    def fit(cls, fleet: Fleet, settings: Settings) -> Self:
        window = window_for(fleet.traces[0].steps.step_seconds)
        incidents = sum(
            len(ranges_of((trace.anomalous & trace.steps.observed)[trace.past :]))
            for trace in fleet.traces
        )
        examples = list(_examples(fleet, settings)) if incidents >= FEWEST_INCIDENTS else []
        if len({bool(truth[0]) for _, truth, _ in examples if len(truth)}) < 2:
            log.info("  %d incidents are too few to learn from: the detector uses none", incidents)
            return cls(window, None)
        rows, anomalous, weights = map(np.concatenate, zip(*examples, strict=True))
        return cls(window, Learned.fit(rows, anomalous, weights, settings.seed))

    def adapt(self, past: Steps) -> Adapted:
        usual = Usual.of(past)
        observed = np.flatnonzero(past.observed)
        if self.learned is None or not len(observed):
            return Adapted(usual, 0.0)
        scores = []
        for part in np.array_split(observed, np.clip(len(observed) // PROBE_STEPS, 1, PROBES)):
            rows = part[part > part[-1] - PROBE_STEPS]
            steps = past.between(rows[0] - self.window + 1, rows[-1] + 1)
            scores.append(self.score(steps, Adapted(usual, 0.0))[rows - rows[0]])
        return Adapted(usual, float(np.median(np.concatenate(scores))))

    def _views(self, steps: Steps, usual: Usual) -> dict[str, Array]:
        return usual.views(steps, MEMORY + len(steps) - self.window + 1)

    def score(self, steps: Steps, adapted: Adapted) -> Array:
        usual = adapted.usual
        views = self._views(steps, usual)
        distances = usual.distances(views)
        if self.learned is None:
            # Against each service's own tail, so that one threshold suits them all.
            ratios = [distances[view][MEMORY:] / usual.tails[view] for view in LABEL_FREE_VIEWS]
            return np.asarray(np.square(ratios).mean(axis=0))
        log_odds = self.learned.log_odds(features(usual, views, distances)[MEMORY:])
        return np.asarray(log_odds + np.log(distances["day"][MEMORY:] + 0.01) / 2 - adapted.level)

    def contributions(self, steps: Steps, adapted: Adapted) -> Array:
        """Each metric's part in the label-free distances, on which every member rests."""
        views, gaussians = self._views(steps, adapted.usual), adapted.usual.gaussians
        parts = [gaussians[view].parts(views[view][MEMORY:]) for view in LABEL_FREE_VIEWS]
        return np.asarray(np.sum(parts, axis=0))

    def save(self, folder: Path) -> None:
        write_json(folder / DETAILS, {"window": self.window, "learned": self.learned is not None})
        if self.learned is not None:
            self.learned.forest.save(folder, "trees")
            save_arrays(
                folder, {"slopes": self.learned.slopes, "intercept": self.learned.intercept}
            )

    @classmethod
    def load(cls, folder: Path) -> Self:
        details = read_json(folder / DETAILS)
        if not details["learned"]:
            return cls(details["window"], None)
        return cls(details["window"], Learned(Forest.load(folder, "trees"), **load_arrays(folder)))
