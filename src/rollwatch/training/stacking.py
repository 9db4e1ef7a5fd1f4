"""A model with what lies outside its layer: a detector's score as a feature."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from rollwatch.core.dataset import Dataset
from rollwatch.core.progress import track
from rollwatch.core.records import Truth
from rollwatch.decision.memory import PastMemory
from rollwatch.detectors.featurizer import DetectorFeature
from rollwatch.features.featurized import Featurized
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
    """Fits the configured model, on a detector's score too if the settings ask for that."""
    detector = None
    if settings.features.detector and "relative" in MODELS.load(settings.model.name).families:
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
