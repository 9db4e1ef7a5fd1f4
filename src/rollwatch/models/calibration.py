"""From a model's margin to the probability of a fault."""

from dataclasses import dataclass

import numpy as np

from rollwatch.core.records import Floats

# Log-odds level off here, so that the surest scores still differ and stay below a rule's 1.
SUREST = 16.0


@dataclass(frozen=True)
class Calibration:
    """Platt's scaling. It never changes the order of two scores."""

    slope: float = 1.0
    intercept: float = 0.0

    def __call__(self, margins: Floats) -> Floats:
        log_odds = SUREST * np.tanh((self.slope * margins + self.intercept) / SUREST)
        return 1 / (1 + np.exp(-log_odds))
