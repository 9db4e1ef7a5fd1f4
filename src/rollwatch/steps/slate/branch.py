"""What a slate needs to know of the models, or of the detectors."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from rollwatch.core.memory import Hindsight
from rollwatch.evaluation.results import Candidate, Figure
from rollwatch.evaluation.slate import MEASURES
from rollwatch.registry.kinds import KINDS, Kind
from rollwatch.settings.root import Settings, nested

CANDIDATE, SLATE = "candidate.json", "slate.json"


def measure_in(figures: Mapping[str, float]) -> str | None:
    return next((name for name in MEASURES if name in figures), None)


@dataclass(frozen=True)
class Job:
    """One candidate to train."""

    kind: Kind
    name: str
    data_version: str
    run_settings: Settings
    hindsight: Hindsight = field(default_factory=Hindsight)
    tuned_to: Mapping[str, Any] | None = None
    """What an earlier search chose, in place of a new one."""

    @property
    def method(self) -> Any:
        return KINDS[self.kind].method(self.name)

    @property
    def is_compared(self) -> bool:
        """Whether it must be measured on validation: against other candidates, or itself tuned."""
        rivals = len(KINDS[self.kind].candidates(self.run_settings)) > 1
        return rivals or self.is_tuned

    @property
    def is_tuned(self) -> bool:
        return self.run_settings.tuning.enabled and bool(self.method.search_space)

    def settings(self, changes: Mapping[str, Any] = {}) -> Settings:
        settings = self.run_settings.changed(**{self.kind: {"name": self.name}})
        for key, value in changes.items():
            settings = settings.changed(**nested(key, value))
        return settings


class Branch(ABC):
    """A candidate's folder holds its bundle, and whatever else `fit` leaves for `gain`."""

    def __init__(self, data_version: str, hindsight: Hindsight | None = None) -> None:
        self.data_version, self.hindsight = data_version, hindsight

    @abstractmethod
    def fit(self, settings: Settings, folder: Path, is_compared: bool) -> dict[str, float]:
        """Fits the method that the settings name. Returns its validation figures, if compared."""

    def complete(self, settings: Settings, folder: Path) -> None:  # noqa: B027
        """Whatever else a candidate needs, once tuning has chosen its settings."""

    @abstractmethod
    def gain(self, own: Path, rival: Path, measure: str, settings: Settings) -> Figure:
        """One candidate's lead over another, by paired bootstrap."""

    def search_space(self, method: Any) -> Mapping[str, Sequence[Any]]:
        return dict(method.search_space)

    def combined(
        self, folders: Mapping[str, Path], target: Path, settings: Settings
    ) -> Candidate | None:
        """A further candidate that is made of trained ones, if there is any."""
        return None

    @abstractmethod
    def finish(self, folder: Path, output: Path, settings: Settings, was_compared: bool) -> str:
        """Puts the winner's bundle in the step's output, and says what it is."""


def branch_of(job: Job) -> Branch:
    branch: type[Branch] = resolve_name(f"rollwatch.steps.slate.{job.kind}s:{job.kind.title()}s")
    return branch(job.data_version, job.hindsight)
