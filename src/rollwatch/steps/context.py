"""What a step is given, and what it leaves behind."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from rollwatch.settings import Settings

if TYPE_CHECKING:
    from rollwatch.registry.lineage import TrainingRecord

RESULT = "result.json"
LATEST = "latest"


@dataclass(frozen=True)
class RunOptions:
    """What one run was asked to do. Every step of the run gets the same."""

    run_id: str
    """Registering twice under one id makes one version, so a step can be retried."""
    data: str | None = None
    until: int | None = None
    data_version: str | None = None
    """A snapshot to train on, or `latest`, in place of ingesting."""
    auto_promote: bool = False
    candidates_apart: bool = False
    """Whether tasks of their own have trained the candidates, and a training step only chooses."""
    leave_to_review: bool = False
    """Whether a review follows, which then tells people of a challenger."""
    folder_only: bool = False
    """Whether `data` is all that is read, into a lake that is not the installation's."""


@dataclass(frozen=True)
class Outcome:
    """What a step's function returns. `details` reach the next step."""

    summary: str
    details: dict[str, Any] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    skipped: bool = False


@dataclass(frozen=True)
class StepResult:
    """The record in a finished step's folder."""

    step: str
    status: Literal["done", "skipped"]
    summary: str
    details: dict[str, Any]
    metrics: dict[str, float]
    seconds: float

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Context:
    """All that a step may use besides the stores that the settings name."""

    settings: Settings
    options: RunOptions
    output: Path
    input: Path
    """The parent's folder. A step that starts without a parent finds it empty."""
    given: Mapping[str, Any]
    """The parent's details."""
    repeats: "TrainingRecord | None" = None
    """The record of a version that is being trained again."""
