"""What the judge says about a rollout."""

from dataclasses import dataclass
from typing import Literal

from rollwatch.core.records import Floats

Verdict = Literal["waiting", "healthy", "rollback"]


@dataclass(frozen=True)
class Finding:
    """What a safety rule saw: in which row of the rollout, and since which live step."""

    series: int
    kind: Literal["limit", "gross", "vanished", "no_traffic"]
    since: int
    text: str


@dataclass(frozen=True, eq=False)
class Assessment:
    """The verdict is `rollback` exactly when one of `scores` reaches `threshold`.

    `scores` has one entry for each live step: 1 where a safety rule fired, and 0 where the
    model did not judge. `score` is the highest of them, and `steps` counts the live steps up to
    the last that held a value.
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
