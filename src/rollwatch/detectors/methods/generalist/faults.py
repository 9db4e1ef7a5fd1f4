"""Synthetic incidents, laid over a service's quiet time."""

from dataclasses import replace

import numpy as np

from rollwatch.detectors.base import Array, Steps

SPACING, LONGEST = 96, 32
SIZES = 4.0, 40.0
"""In a metric's usual deviations from its daily profile."""


def _course(length: int, rng: np.random.Generator) -> Array:
    shapes = (
        np.ones(length),
        np.linspace(0.5, 1.5, length),
        np.linspace(1.5, 0.5, length),
        rng.uniform(0.4, 1.6, length),
    )
    return shapes[rng.integers(len(shapes))]


def with_faults(
    steps: Steps, first: int, spreads: Array, rng: np.random.Generator
) -> tuple[Steps, Array]:
    """A copy with a fault in each `SPACING` steps from row `first`, and which of those rows."""
    values, faulty = steps.values.copy(), np.zeros(len(steps), bool)
    # A metric that never reports cannot show a fault.
    reporting = np.flatnonzero(~np.isnan(values[first:]).all(axis=0))
    for start in range(first, len(steps), SPACING):
        length = min(int(np.exp(rng.uniform(np.log(2), np.log(LONGEST)))), len(steps) - start)
        count = int(np.exp(rng.uniform(0, np.log(len(reporting) / 2 + 1))))
        chosen = rng.choice(reporting, count, replace=False)
        sizes = np.exp(rng.uniform(*np.log(SIZES))) * rng.uniform(0.5, 1, count)
        signs = rng.choice([1, -1], count, p=[0.75, 0.25])
        if steps.signs is not None:
            signs = np.where(steps.signs[chosen], steps.signs[chosen], signs)
        change = np.outer(_course(length, rng), sizes * signs * spreads[chosen])
        values[start : start + length, chosen] += change
        faulty[start : start + length] = ~np.isnan(values[start : start + length, chosen]).all(1)
    return replace(steps, values=values), faulty[first:]
