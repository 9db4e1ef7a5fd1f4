"""What the registry remembers: versions, their reviews, and who did what."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self

from rollwatch.core.time import iso
from rollwatch.registry.kinds import Kind

Result = Literal["passed", "undecided", "failed"]
Status = Literal[
    "registered", "refused", "waiting", "superseded", "champion", "retired", "rejected", "reverted"
]
Action = Literal["register", "gate", "promote", "reject", "revert"]

PIPELINE = "pipeline"
"""The name under which the pipeline's own decisions stand in the audit trail."""

# The files of a version, named alike in the folders of the steps that make them.
BUNDLE = "bundle"
REPORT = "report.html"
EVALUATION = "evaluation.json"
CHAMPION_EVALUATION = "champion-evaluation.json"
COMPARISON = "comparison.json"
VERDICTS = "verdicts.parquet"


@dataclass(frozen=True)
class Gate:
    """One check. `undecided` means that the data cannot say, so a person must."""

    name: str
    value: float | None
    limit: float | None
    result: Result
    note: str = ""


@dataclass(frozen=True)
class Change:
    """What two versions said of one deployment."""

    deployment_id: str
    champion: str | None
    challenger: str
    champion_score: float | None
    challenger_score: float | None
    faulty: bool | None = None


@dataclass(frozen=True)
class Review:
    """The case for one version against one champion, or against none."""

    champion: int | None
    gates: tuple[Gate, ...]
    champion_metrics: dict[str, float] = field(default_factory=dict)
    challenger_metrics: dict[str, float] = field(default_factory=dict)
    """Measured on the same data as the champion's."""
    changes: tuple[Change, ...] = ()
    """The deployments whose verdict would change."""
    false_rollbacks: tuple[Change, ...] = ()
    """Rollbacks that a person found to be wrong, replayed on both versions."""
    notes: tuple[str, ...] = ()

    @property
    def outcome(self) -> Result:
        results = {gate.result for gate in self.gates}
        if "failed" in results:
            return "failed"
        return "undecided" if "undecided" in results else "passed"

    def reasons(self) -> str:
        """The gates that decided the outcome, in a sentence."""
        if self.outcome == "passed":
            return "it passed every gate"
        deciding = [gate for gate in self.gates if gate.result == self.outcome]
        return "; ".join(f"{gate.name}: {gate.note}" for gate in deciding)

    def to_json(self) -> dict[str, Any]:
        return {**asdict(self), "outcome": self.outcome}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return cls(
            champion=stored["champion"],
            gates=tuple(Gate(**gate) for gate in stored["gates"]),
            champion_metrics=stored["champion_metrics"],
            challenger_metrics=stored["challenger_metrics"],
            changes=tuple(Change(**change) for change in stored["changes"]),
            false_rollbacks=tuple(Change(**change) for change in stored["false_rollbacks"]),
            notes=tuple(stored["notes"]),
        )


@dataclass(frozen=True)
class Version:
    """One registered model or detector."""

    kind: Kind
    number: int
    name: str
    status: Status
    data_version: str | None
    provisional: bool
    """Whether it was judged without real faults."""
    created_at: int
    metrics: dict[str, float]
    review: Review | None
    reverted: bool
    """Whether this bundle was ever reverted, under this number or another."""
    run_id: str
    location: str
    """Its folder, relative to the artifact store, so that a home can be moved."""
    checksum: str
    lineage: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.kind} version {self.number}"

    def command(self, action: str) -> str:
        """The `rollwatch models` command for this version, quoted for a message."""
        kind = f" --kind {self.kind}".removesuffix(" --kind model")
        number = "" if action == "revert" else f" {self.number}"
        return f"`rollwatch models {action}{number}{kind}`"

    def to_json(self) -> dict[str, Any]:
        shown = {**asdict(self), "created_at": iso(self.created_at)}
        return {
            "version": shown.pop("number"),
            **shown,
            "review": self.review.to_json() if self.review else None,
        }


@dataclass(frozen=True)
class Event:
    """One line of the audit trail."""

    at: int
    kind: Kind
    action: Action
    version: int
    champion_before: int | None
    champion_after: int | None
    by: str
    why: str

    def to_json(self) -> dict[str, Any]:
        return {**asdict(self), "at": iso(self.at)}
