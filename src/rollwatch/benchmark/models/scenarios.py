"""What a contender may learn from, and what it is then measured on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.incidents import Incidents
from rollwatch.core.records import SPLITS, Split, Truth
from rollwatch.core.time import iso
from rollwatch.errors import TooLittleDataError
from rollwatch.evaluation import held_out
from rollwatch.evaluation.held_out import HeldOut
from rollwatch.evaluation.results import Record
from rollwatch.labels.truth import assign
from rollwatch.lake import splits
from rollwatch.models.windows import with_windows
from rollwatch.settings import Settings

FOLDS = 4


class Scenario(Record):
    protocol: Literal["splits", "services"] = "splits"
    """The dataset's own splits, or whole services left out."""
    on: Literal["validation", "test"] = "test"
    """With `validation`, no deployment of the test split is scored."""
    label_set: str = "agreed"
    labels: int | None = None
    """How many labelled deployments training and validation keep, if not all."""
    train_before: int | None = None

    def __str__(self) -> str:
        where = self.on if self.protocol == "splits" else "unseen services"
        parts = [where, f"{self.label_set} labels"]
        if self.protocol == "services" and self.on == "validation":
            parts.append("without the test split")
        if self.labels is not None:
            parts.append(f"{self.labels or 'no'} labels in training")
        if self.train_before is not None:
            parts.append(f"trained before {iso(self.train_before)}")
        return ", ".join(parts)


@dataclass(frozen=True, eq=False)
class Fold:
    """`dataset` and `truths` are all that may be fitted or thresholded on."""

    dataset: Dataset
    truths: Mapping[str, Truth]
    tested: list[HeldOut]


def _people_only(dataset: Dataset, settings: Settings) -> dict[str, Truth]:
    return assign(dataset, settings.changed(labels={"bot": {"enabled": False}}))


def _service_folds(dataset: Dataset) -> dict[str, int]:
    services = {service for one in dataset.deployments for service in one.services}
    names = sorted(services | set(dataset.services))
    if len(names) < 2:
        raise TooLittleDataError("leaving services out needs a dataset with at least two services")
    return {name: place % FOLDS for place, name in enumerate(names)}


def tested_in(dataset: Dataset, scenario: Scenario, settings: Settings) -> dict[int, list[HeldOut]]:
    """The labelled deployments that each fold is measured on.

    One of several services is measured in the fold of its first service by name.
    """
    wanted: tuple[Split, ...] = (scenario.on,)
    if scenario.protocol == "services" or scenario.train_before is not None:
        wanted = SPLITS[: SPLITS.index(scenario.on) + 1]
    truths = _people_only(dataset, settings)
    tested = [
        one
        for split in wanted
        for one in held_out.labelled(dataset, truths, split)
        if scenario.train_before is None or one.deployment.start >= scenario.train_before
    ]
    if {one.kind for one in tested} != {"faulty", "healthy"}:
        raise TooLittleDataError(
            f"a benchmark needs deployments labelled faulty and healthy to measure on, and this "
            f"case lacks them: {scenario}. See labels.csv"
        )
    if scenario.protocol == "splits":
        return {0: tested}
    fold_of = _service_folds(dataset)
    folds: dict[int, list[HeldOut]] = {}
    for one in tested:
        folds.setdefault(fold_of[min(one.deployment.services)], []).append(one)
    return dict(sorted(folds.items()))


def _without_services(dataset: Dataset, left_out: set[str]) -> Dataset:
    kept = tuple(one for one in dataset.deployments if left_out.isdisjoint(one.services))
    ids = {one.id for one in kept}
    return replace(
        dataset,
        services=tuple(name for name in dataset.services if name not in left_out),
        deployments=kept,
        labels=tuple(label for label in dataset.labels if label.deployment_id in ids),
        incidents=tuple(one for one in dataset.incidents if one.service not in left_out),
    )


def _with_few_labels(dataset: Dataset, count: int, seed: int, settings: Settings) -> Dataset:
    """Keeps a sample with the whole's share of faults, and only those faults' incidents.

    With the same seed, a larger sample holds every smaller one.
    """
    truths, rng = _people_only(dataset, settings), np.random.default_rng(seed)
    known = [one for split in SPLITS[:2] for one in held_out.labelled(dataset, truths, split)]
    places = np.zeros(len(known))
    for kind in ("faulty", "healthy"):
        members = [index for index, one in enumerate(known) if one.kind == kind]
        places[members] = (rng.permutation(len(members)) + 0.5) / max(len(members), 1)
    kept = [known[index] for index in np.argsort(places, kind="stable")[:count]]
    ids = {one.deployment.id for one in kept}
    during = Incidents(dataset).during
    met = {incident for one in kept if one.kind == "faulty" for incident in during(one.deployment)}
    return replace(
        dataset,
        labels=tuple(label for label in dataset.labels if label.deployment_id in ids),
        incidents=tuple(incident for incident in dataset.incidents if incident in met),
    )


def fold_of(
    dataset: Dataset,
    scenario: Scenario,
    number: int,
    tested: list[HeldOut],
    seed: int,
    settings: Settings,
) -> Fold:
    """`seed` picks the labels to keep. Windows follow `settings.seed`, so seeds share them."""
    if scenario.protocol == "services":
        left_out = {name for name, fold in _service_folds(dataset).items() if fold == number}
        dataset = _without_services(dataset, left_out)
    if scenario.train_before is not None:
        dataset = splits.before(dataset, scenario.train_before)
    if scenario.labels is not None:
        dataset = _with_few_labels(dataset, scenario.labels, seed, settings)
    return Fold(with_windows(dataset, settings), assign(dataset, settings), tested)
