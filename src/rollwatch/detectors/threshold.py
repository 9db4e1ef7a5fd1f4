"""Chooses the score at which a detector alarms, from its scores of validation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rollwatch.core.records import Incident
from rollwatch.core.time import iso
from rollwatch.detectors.base import NORMAL, Array
from rollwatch.detectors.bundle import DetectorBundle
from rollwatch.detectors.fleet import incident_kinds
from rollwatch.detectors.scores import Scores, joined_flags
from rollwatch.errors import TooLittleDataError
from rollwatch.numerics import thresholds
from rollwatch.numerics.ranges import range_quality, ranges_of
from rollwatch.settings.detector import ThresholdRule, ThresholdSettings
from rollwatch.settings.root import Settings

FEWEST_FOR_BEST_F1 = 3
RULES_WITH_K = {"sigma": thresholds.sigma, "mad": thresholds.mad, "iqr": thresholds.iqr}
TOP_SHARES = np.geomspace(0.2, 5e-4, 34)
# Range F1 jumps with each alarm, so a threshold is judged together with its neighbours.
NEIGHBOURS = (1, 2, 3, 2, 1)
PLATEAU = 0.9


def _best_range_f1(scores: Array, truth: Array, join: int, most: float) -> float:
    quiet = np.nextafter(np.quantile(scores[~truth], 1 - most, method="higher"), np.inf)
    tried, f1s, real = np.maximum(np.quantile(scores, 1 - TOP_SHARES), quiet), {}, ranges_of(truth)
    for threshold in np.unique(tried).tolist():
        alarms = joined_flags(scores >= threshold, join)
        if alarms[~truth].mean() <= most:
            f1s[threshold] = range_quality(real, ranges_of(alarms))["AD2"].f1
    if not f1s:
        return float(np.nextafter(scores[~truth].max(), np.inf))
    smoothed = np.convolve(np.pad(list(f1s.values()), len(NEIGHBOURS) // 2), NEIGHBOURS, "valid")
    lowest = best = int(smoothed.argmax())
    # The top of a plateau fits the faults seen so far, and would miss a smaller one.
    values, candidates = list(f1s.values()), list(f1s)
    while lowest and values[lowest - 1] >= PLATEAU * values[best]:
        lowest -= 1
    return float(candidates[lowest] + candidates[best]) / 2


def _threshold(
    rule: ThresholdRule, scores: Array, truth: Array, join: int, how: ThresholdSettings
) -> float:
    if rule == "range_f1":
        return _best_range_f1(scores, truth, join, how.max_alarm_rate)
    if rule == "f1":
        # Where incidents fill much of the time, the best F1 comes from alarming all of it.
        quiet = np.quantile(scores[~truth], 1 - how.max_alarm_rate, method="higher")
        return max(thresholds.best_f1(truth, scores), float(np.nextafter(quiet, np.inf)))
    if rule == "pot":
        return thresholds.peaks_over_threshold(scores[~truth], how.risk)
    choose = RULES_WITH_K[rule]
    return choose(scores[~truth]) if how.k is None else choose(scores[~truth], how.k)


def with_threshold(
    bundle: DetectorBundle,
    validation: Sequence[Scores],
    incidents: Sequence[Incident],
    settings: Settings,
) -> DetectorBundle:
    truths = []
    for one in validation:
        place = one.service, one.first_slot, len(one.scores), one.step_seconds
        truths.append(incident_kinds(incidents, *place)[one.observed] != NORMAL)
    scores = np.concatenate([one.scores[one.observed] for one in validation])
    truth, count = np.concatenate(truths), sum(len(ranges_of(one)) for one in truths)
    period = f"from {iso(min(one.time_of(0) for one in validation))} to {iso(bundle.fitted_until)}"
    if truth.all():
        raise TooLittleDataError(
            f"there are no normal steps to choose the detector's threshold by {period}"
        )
    how = settings.detector.threshold
    rule = how.rule or bundle.detector.threshold_rule
    if rule in ("f1", "range_f1") and not count:
        raise TooLittleDataError(
            f"detector.threshold.rule is {rule}, but there are no incidents {period}"
        )
    rule = rule or ("range_f1" if count >= FEWEST_FOR_BEST_F1 else "pot")
    return replace(
        bundle,
        threshold=float(_threshold(rule, scores, truth, bundle.recipe.join_steps, how)),
        threshold_rule=rule,
        normal_median=float(np.median(scores[~truth])),
        normal_tail=float(np.quantile(scores[~truth], 0.99)),
    )
