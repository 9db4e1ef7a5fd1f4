"""Rolling origins: one recipe is fitted on the time before each, and judges the time after it.

A single test split holds a fifth of the labelled faults. Three origins judge over half of them.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import SPLITS, Deployment, Split, Truth
from rollwatch.evaluation import held_out
from rollwatch.models.bundle import Bundle
from rollwatch.settings import Settings

Fits = Mapping[Split, Bundle]
"""By the split that each judges. That of `train` has learned from its first half."""


def _learning(dataset: Dataset, learns: Callable[[Deployment], bool]) -> Dataset:
    """No fit reads a test split, and the bot labels all of a train split."""
    placed = (replace(one, split="train" if learns(one) else "test") for one in dataset.deployments)
    return replace(dataset, deployments=tuple(placed))


def fault_starts(
    dataset: Dataset, truths: Mapping[str, Truth], split: Split, settings: Settings
) -> list[int]:
    """When each labelled or suspected fault of a split began, in order."""
    told = held_out.labelled(dataset, truths, split) + held_out.suspects(dataset, split, settings)
    return sorted(one.start for one, kind in told if kind != "healthy")


def before(dataset: Dataset, split: Split) -> Dataset:
    """The dataset for a fit that is to judge this split."""
    return _learning(dataset, lambda one: SPLITS.index(one.split) < SPLITS.index(split))


def earlier(
    dataset: Dataset, truths: Mapping[str, Truth], settings: Settings
) -> dict[Split, Dataset]:
    """The same for the origins before the test split. One with no fault to judge is left out."""
    found: dict[Split, Dataset] = {}
    if starts := fault_starts(dataset, truths, "train", settings):
        half = starts[len(starts) // 2]
        found["train"] = _learning(dataset, lambda one: one.split == "train" and one.end <= half)
    if fault_starts(dataset, truths, "validation", settings):
        found["validation"] = before(dataset, "validation")
    return found


def keeps_test(dataset: Dataset) -> bool:
    """Whether no fit may learn from the test split: the user chose it, or it is empty."""
    tested = [one for one in dataset.deployments if one.split == "test"]
    return not tested or any(one.fixed_split for one in tested)


def for_serving(dataset: Dataset) -> Dataset:
    """The dataset for the fit that is registered."""
    return before(dataset, "test") if keeps_test(dataset) else _learning(dataset, lambda _: True)


def load_fits(folder: Path) -> Fits:
    from rollwatch.training.stacking import load_bundle

    return {split: load_bundle(folder / split) for split in SPLITS if (folder / split).exists()}
