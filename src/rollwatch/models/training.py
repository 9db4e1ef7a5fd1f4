"""From a dataset and its truths to a bundle, for any model of the catalog."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.incidents import Incidents
from rollwatch.core.records import Deployment, Truth
from rollwatch.errors import TooLittleDataError
from rollwatch.features.featurized import Featurized
from rollwatch.features.signals import Signals
from rollwatch.features.spec import FeatureSpec
from rollwatch.labels.bot import Bot
from rollwatch.meaning.resolve import meanings_to_keep
from rollwatch.models.base import Correction, Example, TrainingSet
from rollwatch.models.bundle import Bundle
from rollwatch.models.catalog import MODELS
from rollwatch.settings import Settings

MOST_INJECTED_INTO = 2048
# Past this many, further deployments that no person labelled teach the default model nothing.
MOST_UNLABELLED = 4096


@dataclass(frozen=True)
class Plan:
    """What to featurize: `inject` names the deployments that also carry injected faults."""

    spec: FeatureSpec
    deployments: tuple[Deployment, ...]
    inject: frozenset[str]


def _sample(deployments: Sequence[Deployment], most: int) -> list[Deployment]:
    """Between half of `most` and about `most`, and nearly the same ones as the list grows."""
    one_in = 1 << (max(len(deployments) - 1, 0) // most).bit_length()
    return [
        one
        for one in deployments
        if zlib.crc32(f"{one.services} {one.start}".encode()) % one_in == 0
    ]


def plan(dataset: Dataset, truths: Mapping[str, Truth], settings: Settings) -> Plan:
    """The train split, and what people labelled of validation. Test is never among them."""
    model = MODELS.load(settings.model.name)
    by_people = {name for name, truth in truths.items() if truth.by == "people"}
    labelled = [one for one in dataset.deployments if one.id in by_people and one.split != "test"]
    # What people were unsure of, or disagree on, trains nothing.
    scored = by_people | {label.deployment_id for label in dataset.labels}
    others = [one for one in dataset.deployments if one.id not in scored and one.split == "train"]
    inject = []
    if model.learns_from_injected_faults:
        suspicion = Bot(dataset, settings).suspicion
        suspects = {one.id: one for one in others if suspicion(one)}
        others = _sample([one for one in others if one.id not in suspects], MOST_UNLABELLED)
        healthy = [one for one in labelled if one.split == "train" and not truths[one.id].faulty]
        inject = _sample(others + healthy, MOST_INJECTED_INTO)
        others += _sample(list(suspects.values()), MOST_UNLABELLED)
    chosen = sorted(labelled + others, key=lambda one: (one.start, one.services, one.id))
    spec = FeatureSpec.of(settings, dataset.step_seconds, model.families)
    return Plan(spec, tuple(chosen), frozenset(one.id for one in inject))


def _row_of(signals: Signals, step: int) -> int:
    return min(int(np.searchsorted(signals.steps, step)), len(signals.steps) - 1)


def training_set(
    dataset: Dataset,
    truths: Mapping[str, Truth],
    featurized: Mapping[str, Featurized],
    settings: Settings,
) -> TrainingSet:
    work = plan(dataset, truths, settings)
    incidents = Incidents(dataset)
    data = TrainingSet([], [])
    model = MODELS.load(settings.model.name)
    for one in work.deployments:
        features, truth = featurized[one.id], truths.get(one.id)
        if len(features.real.steps) == 0:
            continue
        if truth and truth.faulty and truth.by == "bot" and not model.learns_from_outcomes:
            truth = None
        dated = truth and truth.faulty and incidents.during(one)
        row = _row_of(features.real, incidents.onset(one)) if dated else None
        examples = data.train if one.split == "train" or model.corrects_prior else data.validation
        examples.append(Example(one.id, one.services, features.real, truth, row))
        examples += [
            Example(one.id, one.services, signals, None, _row_of(signals, onset), True, change)
            for signals, onset, change in (features.injected if one.id in work.inject else ())
        ]
        launches = features.launches if one.id in work.inject else ()
        data.launches.extend(
            Example(one.id, one.services, each, truth, change="launch") for each in launches
        )
    return data


def fit(
    dataset: Dataset,
    truths: Mapping[str, Truth],
    featurized: Mapping[str, Featurized],
    settings: Settings,
) -> Bundle:
    """Fits the configured model. Unless it sets its own, its threshold is chosen afterwards."""
    data = training_set(dataset, truths, featurized, settings)
    if not data.train:
        raise TooLittleDataError(
            "there is nothing to train on: no deployment of the train split has both history "
            "and live points, and the metrics are too short to cut windows from"
        )
    model = MODELS.load(settings.model.name).fit(data, settings)
    spec = FeatureSpec.of(settings, dataset.step_seconds, model.families)
    meanings, knows_unknown = meanings_to_keep(dataset, settings.decision)
    knows_unknown &= not isinstance(model, Correction) or model.has_learned
    bundle = Bundle(
        name=settings.model.name,
        model=model,
        spec=spec.model_copy(update={"meanings": meanings, "knows_unknown": knows_unknown}),
        data_version=dataset.version,
        seen=frozenset(one.deployment_id for one in data.train + data.validation),
        definitions=dict(dataset.definitions),
        provisional=model.provisional,
    )
    if isinstance(model, Correction):
        return replace(bundle, threshold=model.threshold, threshold_basis=model.threshold_basis)
    return bundle
