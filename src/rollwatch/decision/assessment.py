"""What the judge says about a rollout."""

from dataclasses import dataclass
from typing import Literal

from rollwatch.core.records import Floats

Verdict = Literal["waiting", "healthy", "rollback"]
Cause = Literal[
    "limit",
    "errors",
    "crashes",
    "hang",
    "no_traffic",
    "vanished",
    "leak",
    "shift",
    "spikes",
    "model",
]


@dataclass(frozen=True)
class Finding:
    """What a rule saw, and in which row of the rollout."""

    series: int
    kind: str
    text: str


@dataclass(frozen=True, eq=False)
class Assessment:
    """`cause` names the rule that called a rollback, or the model.

    `scores` has one entry for each live step: the model's, and 0 where it did not judge. With no
    model they are the rules' own, which reach 0.5 where one calls harm. `score` is the highest,
    and `steps` counts the live steps up to the last that held a value.
    """

    verdict: Verdict
    score: float
    threshold: float
    steps: int
    reason: str
    decided_step: int | None
    scores: Floats
    findings: tuple[Finding, ...]
    judged_by: Literal["model", "rule"]
    cause: Cause | None = None
    binding_score: float = 0.0
    """The highest threshold at which it is rolled back: 1 if a rule calls harm, and otherwise the
    model's highest score on what the rules leave to it."""
