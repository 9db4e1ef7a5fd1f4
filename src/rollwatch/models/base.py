"""The contract of a deployment model, and what it learns from."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Self

from rollwatch.core.records import Floats, Truth
from rollwatch.features.pooling import Pooled, pool
from rollwatch.features.signals import Signals
from rollwatch.features.spec import Family
from rollwatch.settings import Settings

__all__ = ["Correction", "Example", "Model", "Pooled", "TrainingSet", "pool"]


@dataclass(frozen=True, eq=False)
class Example:
    """A deployment with at least one judged step.

    `truth` is None where nobody labelled it, and for injected faults. `onset` is the first row
    of `signals` that the fault had reached, where that is known.
    """

    deployment_id: str
    services: tuple[str, ...]
    signals: Signals
    truth: Truth | None
    onset: int | None = None
    injected: bool = False
    change: str | None = None
    """The kind of fault, or of harmless change, that was laid over it."""

    @property
    def faulty(self) -> bool:
        return self.injected or (self.truth is not None and self.truth.faulty)

    @property
    def by_people(self) -> bool:
        return self.truth is not None and self.truth.by == "people"


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Examples in order of time. `validation` holds only those that people labelled.

    For a model that corrects the prior, `train` holds both splits.
    """

    train: list[Example]
    validation: list[Example]
    launches: list[Example] = field(default_factory=list)
    """Healthy deployments of the train split, each with a harmless change injected."""


class Model(ABC):
    """Larger scores mean a fault is likelier. A row's score depends on that row alone."""

    families: ClassVar[tuple[Family, ...]]
    learns_from_injected_faults: ClassVar[bool] = False
    # Whether the bot's "likely harmful" labels reach it. Otherwise those are unlabelled.
    learns_from_outcomes: ClassVar[bool] = False
    # True when a score is the probability of a fault.
    calibrated: ClassVar[bool] = False
    # True when it corrects the built-in judge by itself, so that its score is the one that is
    # served. It then sets its own threshold, out of fold, and needs no validation split.
    corrects_prior: ClassVar[bool] = False
    # Whether it trains with PyTorch: in a process of its own, and on a GPU if there is one.
    trains_network: ClassVar[bool] = False
    # The detector whose score it reads on series of unknown kind, whatever the settings say.
    reads_detector: ClassVar[str | None] = None
    # The values that tuning may try, by their keys in the settings.
    search_space: ClassVar[Mapping[str, Sequence[Any]]] = {}
    # True when too few real faults were seen to learn from or to judge by.
    provisional: bool = False

    @classmethod
    @abstractmethod
    def fit(cls, data: TrainingSet, settings: Settings) -> Self: ...

    @abstractmethod
    def score(self, pooled: Pooled) -> Floats:
        """A score from 0 to 1 for each row."""

    @abstractmethod
    def shares(self, pooled: Pooled, step: int) -> Floats:
        """How much each series raised one row's score. Only the proportions mean anything."""

    @abstractmethod
    def embed(self, pooled: Pooled) -> Floats:
        """The last row as the model sees it, for plots."""

    @abstractmethod
    def save(self, folder: Path) -> None: ...

    @classmethod
    @abstractmethod
    def load(cls, folder: Path) -> Self: ...


class Correction(Model):
    """A model that reads the built-in judge's odds, and whose score takes their place."""

    corrects_prior = calibrated = True
    threshold_basis: str

    @property
    @abstractmethod
    def threshold(self) -> float: ...

    @property
    @abstractmethod
    def has_learned(self) -> bool:
        """If not, the built-in judge decides as it does with no model."""
