"""What an evaluation found, in a form that can be stored as JSON."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from rollwatch.numerics.reliability import Bin

Kind = Literal["faulty", "healthy", "unlabelled", "injected"]


class Record(BaseModel):
    """Frozen and finite. Unknown keys are ignored, so that later releases can add some."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Case(Record):
    """One replayed deployment. An `injected` case is a real one with a synthetic fault added."""

    id: str
    services: tuple[str, ...]
    start: int
    kind: Kind
    score: float
    verdict: str
    delay: int | None = None
    """Steps from a fault's onset to the verdict. None if there was none, or it came earlier."""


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


class ServiceFigures(Counts):
    service: str
    figures: dict[str, float]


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

    def values(self) -> dict[str, float]:
        """The figures without their intervals."""
        return {name: figure.value for name, figure in self.figures.items()}


class Comparison(Counts):
    """Two models on the same cases. A difference is the challenger's less the champion's."""

    confidence: float = 0.95
    challenger: dict[str, float] = {}
    champion: dict[str, float] = {}
    differences: dict[str, Figure] = {}
