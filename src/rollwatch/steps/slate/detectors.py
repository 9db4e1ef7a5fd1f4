"""Detectors in a slate. They are compared on validation time, from which none of them learned."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rollwatch.core.dataset import Dataset
from rollwatch.core.files import read_json, write_json
from rollwatch.detectors import fitting
from rollwatch.detectors.arrays import load_arrays, save_arrays
from rollwatch.detectors.bundle import DetectorBundle, load_detector, save_detector
from rollwatch.detectors.levels import floor_of
from rollwatch.detectors.methods import ensemble
from rollwatch.detectors.scores import Scores, alarming
from rollwatch.evaluation.detectors.compare import differences
from rollwatch.evaluation.detectors.figures import Judged, mean_figures, service_figures
from rollwatch.evaluation.results import Candidate, Figure
from rollwatch.lake.snapshots import open_snapshot
from rollwatch.registry.records import BUNDLE
from rollwatch.settings import Settings
from rollwatch.steps.slate.branch import Branch

SERVICES, FIGURES = "validation.json", "figures.json"
FEWEST_TO_COMPARE_BY = 3


def _keep(scores: Sequence[Scores], folder: Path) -> None:
    write_json(folder / SERVICES, [[one.service, one.first_slot] for one in scores])
    arrays = {
        f"{name}{place}": getattr(one, name)
        for place, one in enumerate(scores)
        for name in ("scores", "observed", "comparable")
    }
    save_arrays(folder, arrays)


def _kept(folder: Path, bundle: DetectorBundle) -> list[Scores]:
    """With alarms at the bundle's threshold."""
    arrays, found = load_arrays(folder), []
    floor = floor_of(bundle.threshold, bundle.typical_level, bundle.detector)
    for place, (service, first) in enumerate(read_json(folder / SERVICES)):
        scores, observed = arrays[f"scores{place}"], arrays[f"observed{place}"]
        steps = (
            scores,
            observed,
            alarming(arrays[f"comparable{place}"], observed, bundle.threshold, floor),
        )
        join = bundle.recipe.join_steps
        found.append(Scores(service, (), first, bundle.step_seconds, *steps, join_steps=join))
    return found


def _judged(folder: Path, dataset: Dataset) -> dict[str, Judged]:
    found = _kept(folder, load_detector(folder / BUNDLE))
    return {one.service: Judged.of(one, dataset.incidents) for one in found if len(one.scores)}


def _figures(folder: Path, dataset: Dataset, settings: Settings) -> dict[str, float]:
    judged = _judged(folder, dataset).values()
    figures = mean_figures(service_figures(one, settings.detector.judging) for one in judged)
    enough = sum(len(one.real) for one in judged) >= FEWEST_TO_COMPARE_BY
    shown = ("alarm_rate", "auprc", "range_f1") if enough else ("alarm_rate",)
    write_json(folder / FIGURES, figures := {name: figures[name] for name in shown})
    return figures


class Detectors(Branch):
    def _dataset(self, settings: Settings) -> Dataset:
        return open_snapshot(self.data_version, settings)

    def search_space(self, method: Any) -> Mapping[str, Sequence[Any]]:
        return {f"detector.{key}": values for key, values in method.search_space.items()}

    def fit(self, settings: Settings, folder: Path, is_compared: bool) -> dict[str, float]:
        dataset = self._dataset(settings)
        until = fitting.held_out_start(dataset, settings)
        bundle, scores = fitting.fit_and_validate(dataset, settings, until, blind=is_compared)
        save_detector(bundle, folder / BUNDLE)
        if not is_compared:
            return {}
        _keep(scores, folder)
        return _figures(folder, dataset, settings)

    def gain(self, own: Path, rival: Path, measure: str, settings: Settings) -> Figure:
        dataset = self._dataset(settings)
        judged = _judged(own, dataset), _judged(rival, dataset)
        figures = read_json(own / FIGURES), read_json(rival / FIGURES)
        return differences(judged, figures, settings)[measure]

    def combined(
        self, folders: Mapping[str, Path], target: Path, settings: Settings
    ) -> Candidate | None:
        """The ensemble needs no training of its own."""
        if ensemble.NAME in folders or not folders.keys() >= ensemble.MEMBERS.keys():
            return None
        first, second = (load_detector(folders[name] / BUNDLE) for name in ensemble.MEMBERS)
        if first.recipe != second.recipe:
            return None
        both = ensemble.Ensemble([first.detector, second.detector])
        dataset, bundle = self._dataset(settings), replace(first, name=ensemble.NAME, detector=both)
        bundle, scores = fitting.validated(bundle, dataset, settings)
        save_detector(bundle, target / BUNDLE)
        _keep(scores, target)
        return Candidate(name=ensemble.NAME, figures=_figures(target, dataset, settings))

    def finish(self, folder: Path, output: Path, settings: Settings, was_compared: bool) -> str:
        bundle = load_detector(folder / BUNDLE)
        if was_compared and bundle.detector.fits_on_validation:
            bundle = fitting.train_detector(self._dataset(settings), settings)
            save_detector(bundle, output / BUNDLE)
        else:
            shutil.copytree(folder / BUNDLE, output / BUNDLE)
        return f"Fitted the detector {bundle.name}."
