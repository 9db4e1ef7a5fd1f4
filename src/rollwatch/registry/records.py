"""What the registry remembers: versions, their reviews, and who did what."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, Self

from rollwatch.core.time import iso
from rollwatch.registry.gate_names import named
from rollwatch.registry.kinds import KINDS, Kind

Result = Literal["passed", "waived", "undecided", "failed"]
Status = Literal[
    "registered", "refused", "waiting", "superseded", "champion", "retired", "rejected", "reverted"
]
Action = Literal["register", "gate", "supersede", "restore", "trial", "promote", "reject", "revert"]

DEEDS = {
    "register": "registered {}",
    "gate": "held {} to the gates",
    "supersede": "superseded {}",
    "restore": "brought back {}",
    "trial": "changed the trial of {}",
    "promote": "promoted {}",
    "reject": "rejected {}",
    "revert": "reverted {}",
}

PIPELINE = "pipeline"
"""The name under which the pipeline's own decisions stand in the audit trail."""

BUILT_IN = 0
"""The number of the built-in judge, or of no detector. It has no row, and precedes version 1."""
BUILT_IN_NAME = "built-in"

# The files of a version, named alike in the folders of the steps that make them.
BUNDLE = "bundle"
ORIGINS = "origins"
RECORD = "record.json"
REPORT = "report.html"
EVALUATION = "evaluation.json"
CHAMPION_EVALUATION = "champion-evaluation.json"
COMPARISON = "comparison.json"
VERDICTS = "verdicts.parquet"

TIMINGS = ("score_seconds", "points_per_second")
"""The figures that differ between two runs of the same training."""


@dataclass(frozen=True)
class Gate:
    """One check. `undecided` means that the data cannot say, so a person must.

    `waived` means that a limit is missed, and that what serves now misses it as far.
    """

    name: str
    value: float | None
    limit: float | None
    result: Result
    note: str = ""
    advice: str = ""
    """The next step, if it did not pass."""

    def __str__(self) -> str:
        return f"{self.title}: {self.note}"

    @property
    def title(self) -> str:
        return named(self.name)[0]

    @property
    def question(self) -> str:
        return named(self.name)[1]


@dataclass(frozen=True)
class Tally:
    """How many held-out cases of one sort a model stops, and how many its rival does."""

    sort: Literal["faults", "injected", "healthy", "unknown", "windows"]
    cases: int
    stopped: int
    rival_stopped: int


@dataclass(frozen=True)
class Trial:
    """The new rollouts that a challenger judges in the champion's place."""

    share: float
    services: tuple[str, ...]
    """Of these services, in which `*` matches any text. Empty means of all."""
    since: float
    until: float | None = None
    pauses: tuple[tuple[float, float], ...] = ()
    """From each time that it was ended to when it was started again."""

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        pauses = tuple(map(tuple, stored.get("pauses", ())))
        return cls(**{**stored, "services": tuple(stored["services"]), "pauses": pauses})

    def after(self, earlier: Self | None) -> Self:
        """As the earlier one's continuation, so that what that one showed still counts."""
        if earlier is None:
            return self
        pause = () if earlier.until is None else ((earlier.until, self.since),)
        return replace(self, since=earlier.since, pauses=earlier.pauses + pause)

    def __str__(self) -> str:
        share = "all" if self.share == 1 else f"{100 * self.share:g} % of"
        return f"{share} new rollouts{' of ' if self.services else ''}{', '.join(self.services)}"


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
    tallies: tuple[Tally, ...] = ()
    """Against the champion where the two were compared, and else against the built-in judge."""
    added: str = ""
    """What training added, in a sentence."""
    corrections: tuple[Change, ...] = ()
    """The held-out verdicts that it changes. Here `champion` is the built-in judge's."""
    champion_gates: tuple[Gate, ...] = ()
    """The champion, held to the same gates on the same data."""

    @property
    def champion_failure(self) -> Gate | None:
        return next((gate for gate in self.champion_gates if gate.result == "failed"), None)

    @property
    def deciding(self) -> Gate | None:
        """The first gate that kept it from passing."""
        return next((one for one in self.gates if one.result == self.outcome != "passed"), None)

    @property
    def outcome(self) -> Result:
        results = {gate.result for gate in self.gates}
        if "failed" in results:
            return "failed"
        return "undecided" if "undecided" in results else "passed"

    def reasons(self) -> str:
        """The gate that decided the outcome, in a sentence."""
        waived = any(gate.result == "waived" for gate in self.gates)
        return str(self.deciding or f"it passed every gate{' that was not waived' * waived}")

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
            tallies=tuple(Tally(**one) for one in stored.get("tallies", ())),
            added=stored.get("added", ""),
            corrections=tuple(Change(**one) for one in stored.get("corrections", ())),
            champion_gates=tuple(Gate(**gate) for gate in stored.get("champion_gates", ())),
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
    """When it was trained."""
    metrics: dict[str, float]
    review: Review | None
    reverted: bool
    """Whether this bundle was ever reverted, under this number or another."""
    run_id: str
    location: str
    """Its folder, relative to the artifact store, so that a home can be moved."""
    checksum: str
    lineage: dict[str, Any] = field(default_factory=dict)
    trial: Trial | None = None
    """The last one, which may have ended."""
    begun_at: float | None = None
    """When its run first began. Numbers follow registration, which a retry can put off."""

    def is_older_than(self, other: Self) -> bool:
        return (self.begun_at or self.created_at) < (other.begun_at or other.created_at)

    @property
    def on_trial(self) -> bool:
        return self.trial is not None and self.trial.until is None

    @classmethod
    def built_in(cls, kind: Kind, serving: bool) -> Self:
        return cls(
            kind=kind,
            number=BUILT_IN,
            name=BUILT_IN_NAME,
            status="champion" if serving else "retired",
            data_version=None,
            provisional=False,
            created_at=0,
            metrics={},
            review=None,
            reverted=False,
            run_id="",
            location="",
            checksum="",
        )

    def __str__(self) -> str:
        if self.number == BUILT_IN:
            return KINDS[self.kind].built_in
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
    id: int = 0

    def __str__(self) -> str:
        did = DEEDS[self.action].format(f"version {self.version}")
        why = f" ({self.why})" if self.why and self.action not in ("gate", "register") else ""
        return f"{self.by} {did} at {iso(self.at)}{why}"

    def to_json(self) -> dict[str, Any]:
        return {**asdict(self), "at": iso(self.at)}
