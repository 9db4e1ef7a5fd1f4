"""What an evaluation found, in a form that can be stored as JSON."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from rollwatch.numerics.reliability import Bin

Kind = Literal["faulty", "healthy", "unlabelled", "injected", "suspect", "window", "launch"]
"""Real rollouts are `faulty` or `healthy` by people's labels, `suspect` where the bot finds harm
likely, and else `unlabelled`. A `window` is cut from quiet metrics. `injected` and `launch` are any
of the sound ones with a synthetic fault, or a synthetic harmless change, laid over it."""
REAL: tuple[Kind, ...] = ("faulty", "healthy", "unlabelled", "suspect")
HARMFUL: tuple[Kind, ...] = ("faulty", "suspect", "injected")


class Record(BaseModel):
    """Frozen and finite. Unknown keys are ignored, so that later releases can add some."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Case(Record):
    """One replayed deployment."""

    id: str
    services: tuple[str, ...]
    start: int
    kind: Kind
    score: float
    verdict: str
    delay: int | None = None
    """Steps from a fault's onset to the verdict. None if there was none, or it came earlier."""
    succeeded: bool = False
    """Whether it is unlabelled, and its outcome says that it succeeded."""
    change: str | None = None
    """The kind of change that was injected."""
    per_week: float = 0.0
    """The real deployments of a week that it stands for."""
    built_in: str | None = None
    """The built-in judge's verdict, where that was asked."""
    weight: float = 1.0
    """The rollouts that it stands for, where only a sample of its kind was replayed."""

    @property
    def deployment_id(self) -> str:
        return self.id.removeprefix(f"{self.kind}/") if self.change else self.id


class Figure(Record):
    """A measured value and its bootstrap interval."""

    value: float
    low: float
    high: float


class Counts(Record):
    """How many cases of each kind the figures rest on."""

    faulty: int = 0
    healthy: int = 0
    unlabelled: int = 0
    injected: int = 0
    suspect: int = 0
    window: int = 0
    launch: int = 0


class ServiceFigures(Counts):
    service: str
    figures: dict[str, float]


class Comparison(Counts):
    """Two models on the same cases. A difference is the challenger's less the champion's."""

    confidence: float = 0.95
    challenger: dict[str, float] = {}
    champion: dict[str, float] = {}
    differences: dict[str, Figure] = {}


class Fit(Record):
    """One trial of tuning. It has no value if it failed."""

    changes: dict[str, Any]
    value: float | None
    seconds: float


class Candidate(Record):
    """One method of a slate, and how it did on validation."""

    name: str
    device: str | None = None
    """Where its network was trained, if it has one."""
    seconds: float = 0.0
    figures: dict[str, float] = {}
    gain: Figure | None = None
    """In the slate's measure, over `rival`: the best of those that are cheaper."""
    rival: str | None = None
    changes: dict[str, Any] = {}
    """The settings that tuning chose."""
    trials: tuple[Fit, ...] = ()
    problem: str | None = None
    error: str | None = None
    """The class of the error behind `problem`."""


class Slate(Record):
    """The methods that one run trained, the cheapest first, and which of them went on."""

    winner: str
    measure: str | None
    basis: str
    candidates: tuple[Candidate, ...]


class RocPoint(Record):
    threshold: float
    recall: float
    fpr: float


class Classification(Record):
    """`matrix` has a row for each true class, and a column for each that was given."""

    classes: tuple[str, str]
    matrix: tuple[tuple[int, int], tuple[int, int]]
    roc: tuple[RocPoint, ...]


class GrossFaults(Record):
    """Of the series where the built-in judge stops a gross fault, those where a model does not."""

    tried: int = 0
    passed: tuple[tuple[str, str], ...] = ()
    """As service and metric."""
    left_out: int = 0
    """The series that were not tried, to bound the work."""


class Evaluation(Counts):
    """One model's replay of one split. A figure that cannot be measured is absent."""

    model: str
    split: str
    threshold: float
    threshold_basis: str = ""
    data_version: str | None = None
    provisional: bool = False
    deployments_per_week: float | None = None
    confidence: float = 0.95
    figures: dict[str, Figure] = {}
    services: tuple[ServiceFigures, ...] = ()
    reliability: tuple[Bin, ...] = ()
    cases: tuple[Case, ...] = ()
    earlier: tuple[Case, ...] = ()
    """Real rollouts before the split, each judged by a fit on the time before it."""
    refitted: bool = False
    """Whether the bundle that serves was fitted on this split too, after it was measured."""
    gross: GrossFaults | None = None
    slate: Slate | None = None

    @property
    def every_case(self) -> tuple[Case, ...]:
        return self.earlier + self.cases

    def values(self) -> dict[str, float]:
        """The figures without their intervals."""
        return {name: figure.value for name, figure in self.figures.items()}
