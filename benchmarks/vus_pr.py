"""VUS-PR against its naive twin, and the four range curves, on 24,000 points."""

import json
import timeit

import numpy as np

from rollwatch.numerics.ranges import flags_of, range_curves
from rollwatch.numerics.vus import vus_pr
from tests.support import naive_metrics

POINTS, BUFFER, INCIDENTS = 24_000, 100, 12


def measure() -> dict:
    rng = np.random.default_rng(0)
    starts = np.arange(INCIDENTS) * (POINTS // INCIDENTS) + rng.integers(0, 1500, INCIDENTS)
    real = np.column_stack([starts, starts + rng.integers(2, 300, INCIDENTS)])
    scores = rng.normal(size=POINTS) + 1.5 * flags_of(real, POINTS)
    np.testing.assert_allclose(
        vus_pr(real, scores, BUFFER), naive_metrics.vus_pr(real, scores, BUFFER)
    )
    fast, naive, curves = (
        min(timeit.repeat(call, number=1, repeat=repeat))
        for call, repeat in (
            (lambda: vus_pr(real, scores, BUFFER), 20),
            (lambda: naive_metrics.vus_pr(real, scores, BUFFER), 2),
            (lambda: range_curves(real, scores), 20),
        )
    )
    return {
        "vus_pr_ms": fast * 1e3,
        "naive_ms": naive * 1e3,
        "times_faster": naive / fast,
        "range_curves_ms": curves * 1e3,
    }


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
