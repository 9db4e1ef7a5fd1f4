"""A model with what lies outside its layer: a detector's score as a feature, and pardons."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

from rollwatch.core.agreement import with_agreement
from rollwatch.core.dataset import Dataset
from rollwatch.core.progress import track
from rollwatch.core.records import Deployment, Pardon, Truth
from rollwatch.decision.examples import featurize_one
from rollwatch.decision.grading import Grading
from rollwatch.decision.pardons import pardons_for
from rollwatch.detectors.featurizer import DetectorFeature
from rollwatch.features.batch import map_deployments
from rollwatch.features.examples import Featurized
from rollwatch.features.extractor import roles_of
from rollwatch.features.spec import FeatureSpec
from rollwatch.models.bundle import Bundle, read_bundle
from rollwatch.models.catalog import MODELS
from rollwatch.models.training import fit, plan
from rollwatch.settings import Settings
from rollwatch.settings.decision import DecisionSettings


def load_bundle(folder: Path) -> Bundle:
    return read_bundle(folder, DetectorFeature.load)


def _pardons(
    spec: FeatureSpec, decision: DecisionSettings, dataset: Dataset, deployment: Deployment
) -> list[Pardon]:
    """A model learns from a "normal". The rules do not, so the bundle tells them."""
    rollout = dataset.rollout(deployment)
    roles = roles_of(rollout, decision, spec)
    if roles.of_kind("unknown").all():
        return []
    grading = Grading(rollout, roles, spec)
    rows = grading.rows_to_pardon() if grading.steps["harm"].any() else ()
    return pardons_for(grading.now, rows, False, deployment.id, rollout.time_of(0))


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
        by_service = sorted(planned.deployments, key=lambda one: one.services)
        featurized = {
            one.id: featurize_one(
                dataset,
                one,
                planned.spec,
                settings,
                one.id in planned.inject,
                detector.out_of_fold(one),
            )
            for one in track(by_service, "adding the detector's score", len(by_service))
        }
    bundle = fit(dataset, truths, featurized, settings)
    called_normal = with_agreement(dataset.labels, "normal")
    normal = [one for one in dataset.deployments if one.id in called_normal and one.split != "test"]
    work = partial(_pardons, bundle.spec, settings.decision)
    found = map_deployments(work, dataset, normal, settings, "looking for false rollbacks")
    return replace(bundle, detector=detector, pardons=tuple(chain.from_iterable(found)))
