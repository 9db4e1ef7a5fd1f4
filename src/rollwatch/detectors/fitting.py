"""Fitting a detector and choosing its threshold, all before a given time."""

from dataclasses import replace

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.grid import clipped, trimmed
from rollwatch.core.time import iso
from rollwatch.detectors.base import NORMAL, Array
from rollwatch.detectors.bundle import DetectorBundle
from rollwatch.detectors.catalog import DETECTORS
from rollwatch.detectors.fleet import fleet_of, incident_kinds, recipe_for, training_services
from rollwatch.errors import TooLittleDataError
from rollwatch.lake.splits import period_start
from rollwatch.numerics import thresholds
from rollwatch.numerics.ranges import ranges_of
from rollwatch.settings.detector import ThresholdRule, ThresholdSettings
from rollwatch.settings.root import Settings

TEST_SHARE = 0.2
VALIDATION_SHARE = 1 / 3
FEWEST_TO_SPLIT_BY = 9
FEWEST_FOR_BEST_F1 = 3
RULES_WITH_K = {"sigma": thresholds.sigma, "mad": thresholds.mad, "iqr": thresholds.iqr}


def _start_of_last(share: float, dataset: Dataset, until: int | None, settings: Settings) -> int:
    """When the last share of the incidents begins or, if they are few, of the steps with data."""
    onsets = [each.start for each in dataset.incidents if until is None or each.start < until]
    if len(onsets) >= FEWEST_TO_SPLIT_BY:
        ordered = np.unique(onsets)
        place = int((1 - share) * len(ordered))
        if place:
            return int(ordered[place - 1] + ordered[place]) // 2
    slots: Array = np.empty(0, np.int64)
    for service in training_services(dataset, settings):
        frame = dataset.frame(service)
        if until is not None:
            frame = clipped(frame, frame.first_slot, until // frame.step_seconds)
        present = frame.first_slot + np.flatnonzero(np.isfinite(frame.values).any(axis=0))
        slots = np.concatenate([slots, present])
    if not len(slots):
        before = "" if until is None else f" before {iso(until)}, when the held-out time begins"
        raise TooLittleDataError(f"there are no metrics to train a detector on{before}")
    return int(np.quantile(slots, 1 - share)) * dataset.step_seconds


def held_out_start(dataset: Dataset, settings: Settings) -> int:
    """When the test period begins: with the test deployments, or else in the last fifth."""
    start = period_start(dataset, "test")
    return _start_of_last(TEST_SHARE, dataset, None, settings) if start is None else start


def end_of(dataset: Dataset) -> int:
    """When the last step with data ends."""
    frames = (trimmed(dataset.frame(service)) for service in dataset.services)
    return max((frame.end_slot for frame in frames if frame), default=0) * dataset.step_seconds


def _validation_scores(
    bundle: DetectorBundle, dataset: Dataset, start: int, settings: Settings
) -> tuple[Array, Array, int]:
    """The scores of the judged steps, their truth, and the number of incidents among them."""
    scores, truths, steps = [], [], 0
    recent = {each.service for each in dataset.incidents if each.end > start}
    for service in sorted(training_services(dataset, settings), key=lambda one: one not in recent):
        found = bundle.detect(dataset.frame(service), start, bundle.fitted_until)
        kinds = incident_kinds(
            dataset.incidents, service, found.first_slot, len(found.scores), found.step_seconds
        )
        scores.append(found.scores[found.observed])
        truths.append(kinds[found.observed] != NORMAL)
        steps += len(scores[-1])
        if steps >= settings.detector.threshold.max_steps:
            break
    incidents = sum(len(ranges_of(truth)) for truth in truths)
    return np.concatenate(scores), np.concatenate(truths), incidents


def _threshold(rule: ThresholdRule, scores: Array, truth: Array, how: ThresholdSettings) -> float:
    if rule == "f1":
        # Where incidents fill much of the time, the best F1 comes from alarming all of it.
        quiet = np.quantile(scores[~truth], 1 - how.max_alarm_rate, method="higher")
        return max(thresholds.best_f1(truth, scores), float(np.nextafter(quiet, np.inf)))
    if rule == "pot":
        return thresholds.peaks_over_threshold(scores[~truth], how.risk)
    choose = RULES_WITH_K[rule]
    return choose(scores[~truth]) if how.k is None else choose(scores[~truth], how.k)


def fit_detector(dataset: Dataset, settings: Settings, until: int | None = None) -> DetectorBundle:
    """Fits the detector that the settings name on all data before `until`.

    The time of the last third of the incidents, or else of the data, sets the threshold.
    """
    chosen = settings.detector
    kind = DETECTORS.load(chosen.name)
    until = end_of(dataset) if until is None else until
    known = [
        one for one in dataset.incidents if one.start < until and one.service in dataset.services
    ]
    dataset = replace(dataset, incidents=tuple(known))
    validation = _start_of_last(VALIDATION_SHARE, dataset, until, settings)
    training_end = until if kind.fits_on_validation else validation
    recipe = recipe_for(kind, dataset, training_end, settings)
    bundle = DetectorBundle(
        name=chosen.name,
        detector=kind.fit(fleet_of(dataset, training_end, recipe, settings), settings),
        recipe=recipe,
        step_seconds=dataset.step_seconds,
        fitted_until=until,
        data_version=dataset.version,
        definitions=dict(dataset.definitions),
    )
    scores, truth, incidents = _validation_scores(bundle, dataset, validation, settings)
    period = f"from {iso(validation)} to {iso(until)}"
    if truth.all():
        raise TooLittleDataError(
            f"there are no normal steps to choose the detector's threshold by {period}"
        )
    rule = chosen.threshold.rule or kind.threshold_rule
    if rule == "f1" and not incidents:
        raise TooLittleDataError(
            f"detector.threshold.rule is f1, but there are no incidents {period}"
        )
    rule = rule or ("f1" if incidents >= FEWEST_FOR_BEST_F1 else "pot")
    return replace(
        bundle,
        threshold=float(_threshold(rule, scores, truth, chosen.threshold)),
        threshold_rule=rule,
        normal_median=float(np.median(scores[~truth])),
        normal_tail=float(np.quantile(scores[~truth], 0.99)),
    )


def train_detector(dataset: Dataset, settings: Settings) -> DetectorBundle:
    """Fits the detector and its threshold before the test period. Too little data is an error."""
    return fit_detector(dataset, settings, held_out_start(dataset, settings))
