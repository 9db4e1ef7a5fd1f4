"""What each example teaches a model that learns from prefixes, and how much it counts."""

from collections.abc import Callable, Sequence

import numpy as np

from rollwatch.core.records import Floats, Integers, is_window
from rollwatch.features.signals import Singles
from rollwatch.models.base import TrainingSet
from rollwatch.models.calibration import Calibration

FOLDS = 3
# Runs of this many deployments take turns: neighbours in time often share one incident.
RUN = 20
# A window, or a deployment that the bot would not pass.
UNLABELLED_WEIGHT = 0.3
# Real faults get half of their full say from this many.
HALF_TRUST_FAULTS = 12
FEWEST_FAULTS_TO_CALIBRATE = 5
FEWEST_HEALTHY = 100
HEALTHY_PER_FAULT = 10
# With no real faults to count, a score is a probability if one rollout in twenty is faulty.
ASSUMED_FAULT_RATE = 0.05


class Teaching:
    """Flags and weights with an entry for each of `examples`. Validation's fold is -1."""

    def __init__(self, data: TrainingSet) -> None:
        self.examples = examples = data.train + data.launches + data.validation
        places = np.arange(len(examples))
        self.train = places < len(data.train) + len(data.launches)
        self._launches = launches = self.train & (places >= len(data.train))
        self.faulty = np.array([one.faulty for one in examples])
        self.injected = np.array([one.injected for one in examples])
        self._by_people = np.array([one.by_people for one in examples]) & ~launches
        self.weights = np.array(
            [one.truth.weight if one.truth else UNLABELLED_WEIGHT for one in examples]
        )
        self.weights[launches] = UNLABELLED_WEIGHT
        self._windows = np.array([is_window(one.deployment_id) for one in examples])
        vouched = np.array([bool(one.truth) for one in examples]) | self._windows
        self.healthy = ~self.faulty & vouched
        # What the bot would not pass is suspect, and serves as healthy only for want of better.
        if (self.healthy & ~launches).sum() < FEWEST_HEALTHY:
            self.healthy = ~self.faulty
        names = dict.fromkeys(one.deployment_id for one in examples)
        order = {name: place for place, name in enumerate(names)}
        turns = np.array([order[one.deployment_id] for one in examples]) // RUN % FOLDS
        self.folds = np.where(self.train, turns, -1)

    @property
    def has_real_faults(self) -> bool:
        return bool((self.faulty & self._by_people).sum() >= FEWEST_FAULTS_TO_CALIBRATE)

    def trust(self, use: np.ndarray) -> float:
        """Grows from 0 to 1 with the real faults among some examples."""
        seen = self.weights[use & self.faulty & ~self.injected].sum()
        return float(seen / (seen + HALF_TRUST_FAULTS))

    def peaks(self, matrices: Sequence[Singles], now: Integers) -> list[int]:
        """Each example's strangest row. Before it, a faulty rollout may still have been healthy."""
        return [
            (one.onset or 0) + int(rows[one.onset or 0 :, now].sum(axis=1).argmax())
            for one, rows in zip(self.examples, matrices, strict=True)
        ]

    def prefixes(self, index: int, peak: int, rows: int, rng: np.random.Generator) -> list[int]:
        """Three of an example: the whole, up to its strangest step, and one at random."""
        return [rows - 1, peak, int(rng.integers(peak * self.faulty[index], rows))]

    def _calibration_weights(self) -> Floats:
        if not self.has_real_faults:
            odds = ASSUMED_FAULT_RATE / (1 - ASSUMED_FAULT_RATE)
            each = odds * self.healthy.sum() / max(self.injected.sum(), 1)
            return np.where(self.injected, each, self.healthy)
        people = self._by_people
        # People tend to label what went wrong, so their labels alone may overstate the odds.
        if (people & self.healthy).sum() >= HEALTHY_PER_FAULT * (people & self.faulty).sum():
            return people * 1.0
        healthy = self.healthy & ~self._windows & ~self._launches
        return (people | (healthy if healthy.any() else self.healthy)) * 1.0

    def calibration(self, margins_of: Callable[[int, list[int]], Sequence[float]]) -> Calibration:
        """`margins_of` replays some examples of a fold, on a model that has not met that fold."""
        weights = self._calibration_weights()
        margins = np.zeros(len(weights))
        for fold in range(-1, FOLDS):
            if chosen := np.flatnonzero((self.folds == fold) & (weights > 0)).tolist():
                margins[chosen] = margins_of(fold, chosen)
        return Calibration.fit(margins, self.faulty * 1.0, weights)
