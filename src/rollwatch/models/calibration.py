"""From a model's margin to the probability of a fault."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rollwatch.core.records import Floats

# Log-odds level off here, so that the surest scores still differ and stay below a rule's 1.
SUREST = 16.0
# With few examples the slope stays near 1.
SLOPE_PRIOR = 4.0
FLATTEST = 0.05


@dataclass(frozen=True)
class Calibration:
    """Platt's scaling. It never changes the order of two scores."""

    slope: float = 1.0
    intercept: float = 0.0

    def __call__(self, margins: Floats) -> Floats:
        log_odds = SUREST * np.tanh((self.slope * margins + self.intercept) / SUREST)
        return 1 / (1 + np.exp(-log_odds))

    @classmethod
    def fit(cls, margins: Floats, faulty: Floats, weights: Floats) -> Self:
        """`margins` must come from models that were not fitted on these examples."""
        from scipy.optimize import minimize
        from scipy.special import expit

        faults, others = weights @ faulty, weights @ (1 - faulty)
        # Softened targets keep a perfect split of a few examples from claiming certainty.
        targets = np.where(faulty > 0, (faults + 1) / (faults + 2), 1 / (others + 2))

        def loss(point: Floats) -> tuple[float, Floats]:
            slope, intercept = point
            log_odds = slope * margins + intercept
            errors = weights * (expit(log_odds) - targets)
            value = weights @ (np.logaddexp(0, log_odds) - targets * log_odds)
            gradient = [errors @ margins + SLOPE_PRIOR * (slope - 1), errors.sum()]
            return value + SLOPE_PRIOR / 2 * (slope - 1) ** 2, np.array(gradient)

        best = minimize(loss, [1.0, 0.0], jac=True, bounds=[(FLATTEST, None), (None, None)]).x
        return cls(float(best[0]), float(best[1]))
