"""A model with what lies outside its layer: a detector's score as a feature."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from rollwatch.core.dataset import Dataset
from rollwatch.core.progress import track
from rollwatch.core.records import Truth
from rollwatch.decision.memory import PastMemory
from rollwatch.detectors.featurizer import DetectorFeature
from rollwatch.errors import TooLittleDataError
from rollwatch.features.featurized import Featurized
from rollwatch.meaning.resolve import meanings_to_keep
from rollwatch.models.bundle import Bundle, read_bundle
from rollwatch.models.catalog import MODELS
from rollwatch.models.training import fit, plan
from rollwatch.settings import Settings
from rollwatch.training.featurizing import featurize_one


def load_bundle(folder: Path) -> Bundle:
    return read_bundle(folder, DetectorFeature.load)


def train_model(
    dataset: Dataset,
    truths: Mapping[str, Truth],
    featurized: Mapping[str, Featurized],
    settings: Settings,
) -> Bundle:
    """Fits the configured model, on a detector's score too if it or the settings ask for that."""
    model, detector = MODELS.load(settings.model.name), None
    if model.reads_detector:
        if not meanings_to_keep(dataset, settings.decision)[1]:
            raise TooLittleDataError(
                f"{settings.model.name} adds evidence only on metrics of unknown kind, and this "
                "data has none"
            )
        named = {"name": model.reads_detector}
        settings = settings.changed(features={"detector": True}, detector=named)
    if settings.features.detector and "relative" in model.families:
        # This feature depends on a fitted detector, so no cache can hold it.
        detector, planned = DetectorFeature.fit(dataset, settings), plan(dataset, truths, settings)
        memory = PastMemory(dataset, settings)
        by_service = sorted(planned.deployments, key=lambda one: one.services)
        featurized = {
            one.id: featurize_one(
                dataset,
                one,
                planned.spec,
                settings,
                one.id in planned.inject,
                detector.out_of_fold(one),
                memory,
            )
            for one in track(by_service, "adding the detector's score", len(by_service))
        }
    return replace(fit(dataset, truths, featurized, settings), detector=detector)
