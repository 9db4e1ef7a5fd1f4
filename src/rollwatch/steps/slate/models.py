"""Deployment models in a slate. They are compared by replaying the validation split."""

import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rollwatch.core.dataset import Dataset
from rollwatch.core.files import read_json, write_json
from rollwatch.core.records import Truth, is_window
from rollwatch.decision.judge import Judge
from rollwatch.errors import TooLittleDataError
from rollwatch.evaluation import held_out, origins
from rollwatch.evaluation.compare import compare
from rollwatch.evaluation.examples import examples
from rollwatch.evaluation.figures import Outcomes
from rollwatch.evaluation.replay import Trial, replay_trials
from rollwatch.evaluation.results import Case, Figure
from rollwatch.evaluation.threshold import with_threshold
from rollwatch.labels.truth import assign
from rollwatch.models import training
from rollwatch.models.bundle import Bundle, save_bundle
from rollwatch.models.catalog import MODELS
from rollwatch.registry.records import BUNDLE, ORIGINS
from rollwatch.settings import Settings
from rollwatch.steps.slate.branch import Branch
from rollwatch.training import batch
from rollwatch.training.stacking import load_bundle, train_model

CASES = "validation.json"


def _validation(
    bundle: Bundle, dataset: Dataset, truths: Mapping[str, Truth], settings: Settings
) -> tuple[str, list[Case]]:
    """People's labels, or injected faults where those are too few."""
    chosen = held_out.labelled(dataset, truths, "validation")
    kinds = [one.kind for one in chosen]
    inject = min(kinds.count("faulty"), kinds.count("healthy")) < settings.evaluation.min_faults
    if inject:
        sound = [one for one in chosen if one.kind == "healthy"]
        sound += held_out.unlabelled(dataset, "validation", settings)
        hosts = held_out.sample((one for one, _ in sound), settings.evaluation.max_injected)
        ids = {one.id for one in hosts}
        chosen = [one for one in sound if one.deployment.id in ids]
    trials = {one.id: Trial(kind, 0, False, inject) for one, kind in chosen}
    cases = replay_trials(Judge(bundle, settings.decision), dataset, trials, settings)
    return "injected_auprc" if inject else "auprc", cases


def _fitted(dataset: Dataset, truths: Mapping[str, Truth], settings: Settings) -> Bundle:
    features = batch.featurize(dataset, training.plan(dataset, truths, settings), settings)
    return train_model(dataset, truths, features, settings)


def _fit_origin(dataset: Dataset, settings: Settings, folder: Path) -> Bundle:
    """The bot labels afresh, since what lies before the origin has moved. Windows get no label."""
    real = tuple(one for one in dataset.deployments if not is_window(one.id))
    truths = assign(replace(dataset, deployments=real), settings)
    bundle = with_threshold(_fitted(dataset, truths, settings), dataset, truths, settings)
    save_bundle(bundle, folder)
    return bundle


def _has_origins(settings: Settings) -> bool:
    return MODELS.load(settings.model.name).corrects_prior


class Models(Branch):
    def fit(self, settings: Settings, folder: Path, is_compared: bool) -> dict[str, float]:
        """Of a model with rolling origins, only the fit that is compared."""
        rolls = _has_origins(settings)
        if rolls and not is_compared:
            return {}
        dataset, truths = examples(self.data_version, settings, not rolls, self.hindsight)
        if rolls:
            learned = origins.before(dataset, "validation")
            bundle = _fit_origin(learned, settings, folder / ORIGINS / "validation")
        else:
            bundle = _fitted(dataset, truths, settings)
            save_bundle(bundle, folder / BUNDLE)
        if not is_compared:
            return {}
        measure, cases = _validation(bundle, dataset, truths, settings)
        write_json(folder / CASES, [case.model_dump(mode="json") for case in cases])
        return {name: x for name, x in Outcomes(cases).figures().items() if name == measure}

    def complete(self, settings: Settings, folder: Path) -> None:
        if not _has_origins(settings):
            return
        dataset, truths = examples(self.data_version, settings, hindsight=self.hindsight)
        _fit_origin(origins.for_serving(dataset), settings, folder / BUNDLE)
        if not origins.keeps_test(dataset):
            _fit_origin(origins.before(dataset, "test"), settings, folder / ORIGINS / "test")
        for split, learned in origins.earlier(dataset, truths, settings).items():
            if not (folder / ORIGINS / split).exists():
                # The first faults may be as old as the data.
                with suppress(TooLittleDataError):
                    _fit_origin(learned, settings, folder / ORIGINS / split)

    def gain(self, own: Path, rival: Path, measure: str, settings: Settings) -> Figure:
        mine, others = (map(Case.model_validate, read_json(one / CASES)) for one in (own, rival))
        theirs = {case.id: case for case in others}
        pairs = [(case, theirs[case.id]) for case in mine if case.id in theirs]
        return compare(pairs, settings).differences[measure]

    def finish(self, folder: Path, output: Path, settings: Settings, was_compared: bool) -> str:
        bundle = load_bundle(shutil.copytree(folder / BUNDLE, output / BUNDLE))
        if (folder / ORIGINS).exists():
            shutil.copytree(folder / ORIGINS, output / ORIGINS)
        whole = ", the newest included" * (folder / ORIGINS / "test").exists()
        provisional = " It had too few labels, and is provisional." if bundle.provisional else ""
        return (
            f"Fitted the model {bundle.name} on {len(bundle.seen):,} examples{whole}.{provisional}"
        )
