"""The default detector: distances from a service's own past, weighed by the fleet's incidents."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from rollwatch.core.files import read_json, write_json
from rollwatch.core.progress import log, track
from rollwatch.detectors import viewing
from rollwatch.detectors.arrays import load_arrays, save_arrays
from rollwatch.detectors.base import Array, Fleet
from rollwatch.detectors.methods.default.features import features
from rollwatch.detectors.viewing import LABEL_FREE_VIEWS, NORMAL_ROWS, Probes, ViewDetector
from rollwatch.detectors.views import MEMORY, Sight, window_for
from rollwatch.numerics.forest import Forest, grow
from rollwatch.settings.root import Settings

FEWEST_INCIDENTS = 8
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
DETAILS = "default.json"


def _examples(fleet: Fleet, settings: Settings) -> Iterator[tuple[Array, Array, Array]]:
    """Sampled rows, their truth and their weights."""
    rng = np.random.default_rng(settings.seed)
    for trace in track(fleet.traces, "services", len(fleet.traces)):
        for sight, piece in viewing.stretches(trace, settings):
            observed = trace.steps.observed[piece]
            rows, anomalous = features(sight)[observed], trace.anomalous[piece][observed]
            normal = rng.permutation(np.flatnonzero(~anomalous))[:NORMAL_ROWS]
            yield rows[normal], anomalous[normal], np.ones(len(normal))
            if anomalous.any():
                chosen, weights = viewing.incident_sample(anomalous, rng)
                total = ANOMALOUS_WEIGHT * max(len(normal), 1)
                yield rows[chosen], anomalous[chosen], weights * total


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


class DefaultDetector(ViewDetector):
    """With too few incidents it needs none."""

    fits_on_validation = True

    def __init__(self, window: int, learned: Learned | None) -> None:
        self.window, self.learned = window, learned

    @property
    def is_logarithmic(self) -> bool:
        return self.learned is not None

    @classmethod
    def fit(cls, fleet: Fleet, settings: Settings) -> Self:
        window = window_for(fleet.traces[0].steps.step_seconds)
        incidents = viewing.incidents_to_learn_from(fleet.traces)
        examples = list(_examples(fleet, settings)) if incidents >= FEWEST_INCIDENTS else []
        if len({bool(truth[0]) for _, truth, _ in examples if len(truth)}) < 2:
            log.info("  %d incidents are too few to learn from: the detector uses none", incidents)
            return cls(window, None)
        rows, anomalous, weights = map(np.concatenate, zip(*examples, strict=True))
        return cls(window, Learned.fit(rows, anomalous, weights, settings.seed))

    def settle(self, probes: Probes) -> float:
        """The service's median score.

        Incidents in a past widen its spreads and lower all its scores. Measured from this level,
        one threshold suits services with and without them.
        """
        if self.learned is None or not probes:
            return 0.0
        return float(np.median(np.concatenate([self.read(one, 0.0)[rows] for one, rows in probes])))

    def read(self, sight: Sight, settled: float) -> Array:
        if self.learned is None:
            # Against each service's own tail, so that one threshold suits them all.
            distances, tails = sight.distances, sight.usual.tails
            ratios = [distances[view][MEMORY:] / tails[view] for view in LABEL_FREE_VIEWS]
            return np.asarray(np.square(ratios).mean(axis=0))
        return np.asarray(self.learned.log_odds(features(sight)) + sight.log_distance / 2 - settled)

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
