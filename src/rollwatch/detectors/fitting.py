"""Fitting a detector and choosing its threshold, all before a given time."""

import math
from dataclasses import replace

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.grid import clipped, trimmed, without_slices
from rollwatch.core.time import WEEK, first_slot, iso
from rollwatch.detectors.base import Array
from rollwatch.detectors.bundle import DetectorBundle
from rollwatch.detectors.catalog import DETECTORS
from rollwatch.detectors.fleet import (
    LEAST_PAST,
    fleet_of,
    launches_of,
    recipe_for,
    training_services,
)
from rollwatch.detectors.levels import Level, typical_level
from rollwatch.detectors.scores import Scores
from rollwatch.detectors.threshold import rule_for, with_threshold
from rollwatch.errors import TooLittleDataError
from rollwatch.lake.splits import period_start
from rollwatch.settings.root import Settings

TEST_SHARE = 0.2
VALIDATION_SHARE = 1 / 3
FEWEST_TO_SPLIT_BY = 9
SERVICES_FOR_TYPICAL_LEVEL = 15
CALIBRATION_SECONDS = 2 * WEEK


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


def _typical_level(
    bundle: DetectorBundle, dataset: Dataset, start: int, settings: Settings
) -> Level:
    services = training_services(dataset, settings)
    probe, found = replace(bundle, typical_level=typical_level([])), []
    for service in services[:: -(-len(services) // SERVICES_FOR_TYPICAL_LEVEL)]:
        frame = without_slices(dataset.frame(service))
        past = clipped(frame, frame.first_slot, start // frame.step_seconds)
        found.append(probe.stream(past, launches_of(dataset, service)).past_level)
    return typical_level([one for one in found if one is not None])


def _validation_scores(
    bundle: DetectorBundle, dataset: Dataset, start: int, settings: Settings
) -> list[Scores]:
    scores, steps = [], 0
    recent = {each.service for each in dataset.incidents if each.end > start}
    for service in sorted(training_services(dataset, settings), key=lambda one: one not in recent):
        frame, launches = dataset.frame(service), launches_of(dataset, service)
        scores.append(bundle.detect(frame, start, bundle.fitted_until, launches=launches))
        steps += int(scores[-1].observed.sum())
        if steps >= settings.detector.threshold.max_steps:
            break
    return scores


def _known_before(dataset: Dataset, until: int) -> Dataset:
    known = (
        one for one in dataset.incidents if one.start < until and one.service in dataset.services
    )
    return replace(dataset, incidents=tuple(known))


def _calibration_start(dataset: Dataset, until: int, settings: Settings) -> int:
    """A whole fleet has calm days and rough ones, so false alarms are counted over many."""
    with_past = _start_of_last(1 - LEAST_PAST, replace(dataset, incidents=()), until, settings)
    # Time before the first incident may simply be unlabelled.
    labelled = min((one.start for one in dataset.incidents), default=0)
    return max(until - CALIBRATION_SECONDS, with_past, labelled)


def validated(
    bundle: DetectorBundle, dataset: Dataset, settings: Settings
) -> tuple[DetectorBundle, list[Scores]]:
    """The detector with its threshold set, and its scores of validation."""
    dataset = _known_before(dataset, bundle.fitted_until)
    start = validation = _start_of_last(VALIDATION_SHARE, dataset, bundle.fitted_until, settings)
    bundle = replace(bundle, threshold=math.inf, typical_level=None)
    if rule_for(bundle.detector, settings) == "false_alarms":
        bundle = replace(bundle, typical_level=_typical_level(bundle, dataset, start, settings))
        if bundle.detector.calibrates_on_training:
            start = min(start, _calibration_start(dataset, bundle.fitted_until, settings))
    scores = _validation_scores(bundle, dataset, start, settings)
    first = first_slot(validation, bundle.step_seconds)
    later = [one.between(max(first - one.first_slot, 0)) for one in scores]
    return with_threshold(bundle, scores, dataset, settings), later


def fit_and_validate(
    dataset: Dataset, settings: Settings, until: int | None = None, blind: bool = False
) -> tuple[DetectorBundle, list[Scores]]:
    """The detector that the settings name, fitted before `until`, and its scores of validation.

    Validation is the time of the last third of the incidents, or else of the data, and sets the
    threshold. A `blind` detector has not learned from it, and so can be compared on it.
    """
    kind = DETECTORS.load(settings.detector.name)
    until = end_of(dataset) if until is None else until
    dataset = _known_before(dataset, until)
    validation = _start_of_last(VALIDATION_SHARE, dataset, until, settings)
    training_end = until if kind.fits_on_validation and not blind else validation
    recipe = recipe_for(kind, dataset, training_end, settings)
    bundle = DetectorBundle(
        name=settings.detector.name,
        detector=kind.fit(fleet_of(dataset, training_end, recipe, settings), settings),
        recipe=recipe,
        step_seconds=dataset.step_seconds,
        fitted_until=until,
        data_version=dataset.version,
        definitions=dict(dataset.definitions),
    )
    return validated(bundle, dataset, settings)


def fit_detector(dataset: Dataset, settings: Settings, until: int | None = None) -> DetectorBundle:
    """Fits the detector that the settings name, and its threshold, on all data before `until`."""
    return fit_and_validate(dataset, settings, until)[0]


def train_detector(dataset: Dataset, settings: Settings) -> DetectorBundle:
    """Fits the detector and its threshold before the test period. Too little data is an error."""
    return fit_detector(dataset, settings, held_out_start(dataset, settings))
