"""Choosing a threshold, with labels or without. A score at or above it is flagged."""

import numpy as np
from numpy.typing import ArrayLike

from rollwatch.core.records import Floats
from rollwatch.numerics.precision_recall import checked_scores, point_curve, point_quality

MAD_TO_SIGMA = 1.4826
FEWEST_PEAKS = 10
PLAINLY_WORSE = 0.75


def _above(value: float) -> float:
    """The next number up, so that a constant series of normal scores raises no alarm."""
    return float(np.nextafter(value, np.inf))


def _halfway(low: float, high: float) -> float:
    return max((low + high) / 2, _above(low))


def best_f1(truth: ArrayLike, scores: ArrayLike) -> float:
    """The middle of the plateau of thresholds whose F1 is within one fault's worth of the best.

    With few faults the very best threshold is set by one or two of them, and lies on a cliff.
    """
    faults = np.count_nonzero(truth)
    if not faults:
        raise ValueError("the best F1 needs at least one fault")
    curve = point_curve(truth, scores)
    f1, thresholds = curve.f1, curve.thresholds
    # One fault more or less moves F1 by about 1 / (2 * faults) of itself.
    good = np.flatnonzero(f1 >= f1.max() * (1 - 0.5 / faults))
    below = np.append(thresholds[1:], thresholds[-1])
    middle = (thresholds[good[0]] + below[good[-1]]) / 2
    off_middle = np.maximum(below[good] - middle, middle - thresholds[good])
    nearest = good[np.argmin(off_middle)]
    if below[nearest] < middle <= thresholds[nearest]:
        return float(middle)
    return min(_halfway(below[nearest], thresholds[nearest]), float(thresholds[nearest]))


def best_f1_of_probabilities(truth: ArrayLike, scores: ArrayLike) -> float:
    """Half of the best F1, which is where F1 peaks when scores are true probabilities.

    The height of the peak varies far less between samples than its place does. Where this
    threshold does plainly worse than the peak, the scores are taken to be no probabilities.
    """
    best = point_curve(truth, scores).peak[1].f1
    reached = point_quality(truth, checked_scores(scores) >= best / 2).f1
    return best / 2 if reached > PLAINLY_WORSE * best else best_f1(truth, scores)


def allowed_alarms(count: int, budget: float, confidence: float) -> int:
    """The most alarms among `count` normal cases that still show a rate within the budget.

    It is -1 when the cases are so few that even no alarm would not show it.
    """
    from scipy.special import bdtr

    return int(np.count_nonzero(bdtr(np.arange(count), count, budget) <= 1 - confidence)) - 1


def within_budget(normal_scores: ArrayLike, budget: float, confidence: float = 0.8) -> float:
    """A threshold that, with this confidence, flags at most `budget` of new normal cases.

    A plain quantile overshoots on new data half of the time, so a higher order statistic is
    taken. With too few scores for that confidence, the threshold is just above them all.
    """
    ranked = np.sort(checked_scores(normal_scores))[::-1]
    return _above(ranked[max(allowed_alarms(len(ranked), budget, confidence), 0)])


def sigma(scores: ArrayLike, k: float = 3.0) -> float:
    """The mean plus `k` standard deviations."""
    values = checked_scores(scores)
    return _above(max(values.mean() + k * values.std(), values.min()))


def mad(scores: ArrayLike, k: float = 3.0) -> float:
    """The median plus `k` standard deviations, reckoned from the median absolute deviation."""
    values = checked_scores(scores)
    centre = np.median(values)
    return _above(centre + k * MAD_TO_SIGMA * np.median(np.abs(values - centre)))


def iqr(scores: ArrayLike, k: float = 1.5) -> float:
    """The upper quartile plus `k` interquartile ranges."""
    lower, upper = np.quantile(checked_scores(scores), [0.25, 0.75])
    return _above(upper + k * (upper - lower))


def _fit_pareto(excess: Floats) -> tuple[float, float]:
    """Shape and scale of a generalised Pareto law, by maximum likelihood.

    For a given ratio of shape to scale the best shape has a closed form (Grimshaw), which leaves
    a search in one dimension. Shapes below -1 are left out: there the likelihood has no bound.
    """
    negative = -(1 - np.geomspace(1e-6, 0.999, 150)) / excess.max()
    ratios = np.concatenate([negative, np.geomspace(1e-3, 1e3, 250) / np.median(excess)])
    shapes = np.array([np.log1p(ratio * excess).mean() for ratio in ratios])
    likelihood = np.where(shapes > -1, -np.log(shapes / ratios) - shapes, -np.inf)
    best = np.argmax(likelihood)
    return float(shapes[best]), float(shapes[best] / ratios[best])


def peaks_over_threshold(scores: ArrayLike, risk: float = 1e-3, level: float = 0.98) -> float:
    """The score that normal data exceeds with probability `risk`, by extreme value theory.

    A generalised Pareto law is fitted to the scores above the `level` quantile. Where too few
    are above it, or the risk is not that far out, the plain quantile is used.
    """
    values = checked_scores(scores)
    start = np.quantile(values, level)
    excess = values[values > start] - start
    rarity = risk * len(values) / max(len(excess), 1)
    if len(excess) < FEWEST_PEAKS or rarity >= 1:
        return _above(np.quantile(values, 1 - risk, method="higher"))
    shape, scale = _fit_pareto(excess)
    return float(start + scale * np.expm1(-shape * np.log(rarity)) / shape)
