"""What the judge says about a rollout."""

from dataclasses import dataclass
from typing import Literal

from rollwatch.core.records import Floats
from rollwatch.decision.decide import Basis, Verdict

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
    """What was seen, and in which row of the rollout."""

    series: int
    kind: str
    text: str
    elsewhere: str = ""
    """A sentence that names the other slices at fault."""


@dataclass(frozen=True, eq=False)
class Assessment:
    """`basis` is what the verdict rests on, and `cause` what was seen in a rollback.

    `scores` has the probability of harm at each live step, which is 1 where a guard fires. `score`
    is the highest, and `steps` counts the live steps up to the last that held a value.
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
    basis: Basis = "score"
    culprits: tuple[int, ...] = ()
    """The rows of the slices in which the findings lie, worst first."""
