"""Chooses the score at which a detector alarms, from its scores of validation."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rollwatch.core.agreement import with_agreement
from rollwatch.core.dataset import Dataset
from rollwatch.core.outcomes import failure_in
from rollwatch.core.progress import log
from rollwatch.core.records import Incident
from rollwatch.core.time import iso
from rollwatch.detectors.base import NORMAL, Array, Detector
from rollwatch.detectors.bundle import DetectorBundle
from rollwatch.detectors.false_alarms import Validation, best_per_week, threshold_for
from rollwatch.detectors.fleet import incident_kinds
from rollwatch.detectors.levels import floor_of
from rollwatch.detectors.scores import Scores
from rollwatch.errors import TooLittleDataError
from rollwatch.numerics import thresholds
from rollwatch.settings.detector import ThresholdRule, ThresholdSettings
from rollwatch.settings.root import Settings

RULES_WITH_K = {"sigma": thresholds.sigma, "mad": thresholds.mad, "iqr": thresholds.iqr}


def rule_for(detector: Detector, settings: Settings) -> ThresholdRule:
    return settings.detector.threshold.rule or detector.threshold_rule or "false_alarms"


def _for_all_services(rule: str, scores: Array, truth: Array, how: ThresholdSettings) -> float:
    """The rules of the published methods."""
    if rule == "f1":
        # Where incidents fill much of the time, the best F1 comes from alarming all of it.
        quiet = np.quantile(scores[~truth], 1 - how.max_alarm_rate, method="higher")
        return max(thresholds.best_f1(truth, scores), float(np.nextafter(quiet, np.inf)))
    if rule == "pot":
        return thresholds.peaks_over_threshold(scores[~truth], how.risk)
    choose = RULES_WITH_K[rule]
    return choose(scores[~truth]) if how.k is None else choose(scores[~truth], how.k)


def _known_faults(dataset: Dataset, until: int) -> list[Incident]:
    """An alarm during a deployment that failed, or that people called faulty, is no false one."""
    faulty = with_agreement(dataset.labels, "faulty")
    faulty |= {one.id for one in dataset.deployments if failure_in(one.outcome or "")}
    faulty -= with_agreement(dataset.labels, "normal")
    return list(dataset.incidents) + [
        Incident(service, one.start, one.end)
        for one in dataset.deployments
        if one.id in faulty and one.end <= until
        for service in one.services
    ]


def with_threshold(
    bundle: DetectorBundle, validation: Sequence[Scores], dataset: Dataset, settings: Settings
) -> DetectorBundle:
    how, rule = settings.detector.threshold, rule_for(bundle.detector, settings)
    faults, services = _known_faults(dataset, bundle.fitted_until), []
    for one in validation:
        place = one.service, one.first_slot, len(one.scores), one.step_seconds
        services.append(Validation(one, incident_kinds(faults, *place) != NORMAL))
    scores = np.concatenate([one.scores[one.observed] for one in validation])
    truth = np.concatenate([one.faulty[one.found.observed] for one in services])
    period = f"from {iso(min(one.time_of(0) for one in validation))} to {iso(bundle.fitted_until)}"
    if truth.all():
        raise TooLittleDataError(
            f"there are no normal steps to choose the detector's threshold by {period}"
        )
    if rule == "f1" and not truth.any():
        raise TooLittleDataError(
            f"detector.threshold.rule is {rule}, but there are no incidents {period}"
        )
    per_week = None
    if rule == "false_alarms":
        floor = partial(floor_of, level=bundle.typical_level, detector=bundle.detector)
        per_week = how.false_alarms_per_week or best_per_week(services, floor)
        threshold = threshold_for(per_week, services)
        log.info("  The threshold is set for %g false alarms a week from each service", per_week)
    else:
        threshold = _for_all_services(rule, scores, truth, how)
    return replace(
        bundle,
        threshold=float(threshold),
        threshold_rule=rule,
        false_alarms_per_week=per_week,
        normal_median=float(np.median(scores[~truth])),
        normal_tail=float(np.quantile(scores[~truth], 0.99)),
    )
