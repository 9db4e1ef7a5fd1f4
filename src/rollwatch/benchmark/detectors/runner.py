"""Comparing detectors on one dataset. Every finished fold is kept, so that a run can resume."""

import time
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

from rollwatch.benchmark.results import Results, read_result
from rollwatch.core.dataset import Dataset
from rollwatch.core.files import write_json
from rollwatch.core.progress import log
from rollwatch.core.time import DAY
from rollwatch.detectors.catalog import DETECTORS
from rollwatch.detectors.fitting import fit_detector, held_out_start
from rollwatch.detectors.fleet import restricted
from rollwatch.errors import InputError, TooLittleDataError
from rollwatch.evaluation.detectors.evaluate import evaluate
from rollwatch.evaluation.detectors.figures import mean_figures
from rollwatch.evaluation.detectors.results import DetectorEvaluation, Figures
from rollwatch.evaluation.results import Record
from rollwatch.settings.root import Settings, merged, nested


@dataclass(frozen=True)
class Fold:
    """What is fitted on, before `until` if set, and what is judged from `start` on."""

    fitted: tuple[str, ...]
    judged: tuple[str, ...]
    start: int
    until: int | None


class Entry(Record):
    """One line of the table."""

    label: str
    figures: Figures = {}
    """Means over all judged services, and the mean training time of a fold."""
    services: dict[str, Figures] = {}
    skipped: str | None = None
    """Why the detector could not be run."""


def by_time(dataset: Dataset, settings: Settings, start: int | None = None) -> list[Fold]:
    start = held_out_start(dataset, settings) if start is None else start
    return [Fold(dataset.services, dataset.services, start, start)]


def by_service(dataset: Dataset, count: int, start: int | None = None) -> list[Fold]:
    """The i-th service by name is left out in fold i mod `count`.

    Unless told, it is judged from the midnight before the dataset's first incident.
    """
    services = sorted(dataset.services)
    if not 2 <= count <= len(services):
        raise InputError(
            f"{count} folds cannot be made of {len(services)} services: leaving services out "
            "takes two folds or more, each with a service. Change --folds, or use --protocol time"
        )
    if start is None:
        if not dataset.incidents:
            raise InputError(
                "the dataset has no incidents, so say with --from where judging begins"
            )
        start = min(incident.start for incident in dataset.incidents) // DAY * DAY
    left_out = [tuple(services[index::count]) for index in range(count)]
    return [
        Fold(tuple(one for one in services if one not in judged), judged, start, None)
        for judged in left_out
    ]


def settings_for(label: str, settings: Settings) -> Settings:
    """Reads `name`, or `name:key=value,...` with keys of the `detector` settings."""
    name, _, pairs = label.partition(":")
    changes: dict[str, Any] = {"name": name}
    for pair in filter(None, pairs.split(",")):
        key, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"{label}: write each change as key=value, such as scaling=global")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        changes = merged(changes, nested(key, value))
    changed = settings.changed(detector=changes)
    DETECTORS.load(changed.detector.name)
    return changed


def run_fold(dataset: Dataset, fold: Fold, settings: Settings) -> DetectorEvaluation:
    began = time.perf_counter()
    bundle = fit_detector(restricted(dataset, fold.fitted), settings, fold.until)
    timing = {"train_seconds": time.perf_counter() - began}
    evaluation = evaluate(bundle, restricted(dataset, fold.judged), fold.start, settings)
    return evaluation.model_copy(update={"figures": evaluation.figures | timing})


def _kept_or_run(
    dataset: Dataset, fold: Fold, settings: Settings, kept: Results
) -> DetectorEvaluation:
    path = kept.path("", astuple(fold), settings)
    if evaluation := read_result(path, DetectorEvaluation):
        return evaluation
    log.info("%s: judging %s", settings.detector.name, _named(fold))
    evaluation = run_fold(dataset, fold, settings)
    write_json(path, evaluation.model_dump(mode="json"))
    return evaluation


def _named(fold: Fold) -> str:
    count = len(fold.judged)
    return repr(fold.judged[0]) + (f" and {count - 1} more" if count > 1 else "")


def _entry(label: str, evaluations: Sequence[DetectorEvaluation]) -> Entry:
    services = {name: one for each in evaluations for name, one in each.services.items()}
    folds = [each.figures for each in evaluations]
    steps = sum(one["points_per_second"] * one["score_seconds"] for one in folds)
    speeds = {
        "train_seconds": mean_figures(folds)["train_seconds"],
        "points_per_second": steps / sum(one["score_seconds"] for one in folds),
    }
    figures = mean_figures(services.values()) | speeds
    return Entry(label=label, figures=figures, services=dict(sorted(services.items())))


def compare(
    dataset: Dataset, labels: Sequence[str], folds: Sequence[Fold], settings: Settings, kept: Path
) -> Iterator[Entry]:
    """Yields a line for each detector. Folds already in the folder `kept` are not run again."""
    chosen = {label: settings_for(label, settings) for label in labels}
    results = Results(kept, dataset)
    for label, own in chosen.items():
        try:
            yield _entry(label, [_kept_or_run(dataset, one, own, results) for one in folds])
        except TooLittleDataError as error:
            yield Entry(label=label, skipped=str(error))
