"""Two detectors on the same steps, by a paired bootstrap.

Neighbouring steps are not independent, so what is drawn is a stretch of one service's time with at
most one incident in it. Each stretch is summed up in counts, which add.
"""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.evaluation.detectors.figures import Judged
from rollwatch.evaluation.detectors.results import Figures
from rollwatch.evaluation.results import Figure
from rollwatch.numerics import ranges
from rollwatch.numerics.bootstrap import around, resamples
from rollwatch.settings import Settings

NAMES = ("alarm_rate", "range_f1", "auprc")
FEWEST_STRETCHES = 8
# Scores are counted in bins, which are finest at the top.
TOP_SHARES = np.geomspace(1, 1e-4, 80)


def _edges(judged: Judged) -> Integers:
    even = np.linspace(0, len(judged.scores), FEWEST_STRETCHES + 1).astype(np.int64)
    between = (judged.real[:-1, 1] + judged.real[1:, 0]) // 2
    inner = even[1:-1][~judged.truth[even[1:-1]]]
    return np.unique(np.concatenate([even[[0, -1]], inner, between]))


def _counts(judged: Judged) -> Floats:
    """A row for each stretch: six sums, then its incident steps and all its steps by bin."""
    truth, rows = judged.truth, []
    bins = np.quantile(judged.scores, 1 - TOP_SHARES).searchsorted(judged.scores, "right") - 1
    for own in (slice(*edges) for edges in pairwise(_edges(judged))):
        real, alarms = ranges.ranges_of(truth[own]), ranges.ranges_of(judged.alarms[own])
        quality = ranges.range_quality(real, alarms)["AD2"] if len(real) else None
        right = (quality.recall * len(real), quality.precision * len(alarms)) if quality else (0, 0)
        normal = judged.alarms[own][judged.observed[own] & ~truth[own]]
        by_bin = (np.bincount(bins[own], one, len(TOP_SHARES))[::-1] for one in (truth[own], None))
        rows.append(np.hstack([len(real), len(alarms), right, normal.sum(), len(normal), *by_bin]))
    return np.array(rows, float)


def _figures(sums: Floats) -> Floats:
    """Those of `NAMES`, as means over the rows, which are services."""
    real, alarms, recalled, precise, false, normal = sums[:, :6].T
    found, steps = np.split(sums[:, 6:], 2, axis=1)
    recall, precision = recalled / np.maximum(real, 1), precise / np.maximum(alarms, 1)
    f1 = 2 * recall * precision / np.maximum(recall + precision, 1e-12)
    area = (found * found.cumsum(1) / np.maximum(steps.cumsum(1), 1)).sum(1)
    values = np.array([false / np.maximum(normal, 1), f1, area / np.maximum(found.sum(1), 1)])
    counted = np.array([normal > 0, real > 0, real > 0])
    return np.asarray((values * counted).sum(1) / np.maximum(counted.sum(1), 1))


def differences(
    judged: tuple[Mapping[str, Judged], Mapping[str, Judged]],
    figures: tuple[Figures, Figures],
    settings: Settings,
) -> dict[str, Figure]:
    """The first's figures less the second's. The counts give each interval its width."""
    shared = [name for name in judged[0] if name in judged[1]]
    if not shared:
        return {}
    blocks = [[_counts(side[name]) for name in shared] for side in judged]
    starts = np.cumsum([0, *map(len, blocks[0])])[:-1]
    own, other = map(np.vstack, blocks)

    def gain(rows: Integers) -> Floats:
        times = np.bincount(rows, minlength=len(own))[:, None]
        return np.subtract(
            *(_figures(np.add.reduceat(one * times, starts)) for one in (own, other))
        )

    how = settings.evaluation
    drawn = resamples(own[:, 0] > 0, how.bootstrap_rounds, settings.seed)
    errors = np.array([gain(rows) for rows in drawn]) - gain(np.arange(len(own)))
    found = {}
    for name, error in zip(NAMES, errors.T, strict=True):
        if name in figures[0] and name in figures[1]:
            value = figures[0][name] - figures[1][name]
            found[name] = Figure(**around(value, value + error, how.confidence)._asdict())
    return found
