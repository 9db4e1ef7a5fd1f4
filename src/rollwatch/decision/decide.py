"""The one place that sets a verdict."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from rollwatch.core.records import Floats

Verdict = Literal["waiting", "healthy", "rollback"]
Basis = Literal["guard", "score", "readiness", "blame"]


class Hold(NamedTuple):
    """A reason to wait. Any one keeps a rollout from passing."""

    basis: Literal["readiness", "blame"]
    reason: str
    delays_rollback: bool = False


class Decision(NamedTuple):
    verdict: Verdict
    basis: Basis
    step: int | None = None
    """Of a rollback."""
    hold: Hold | None = None


def decide(scores: Floats, threshold: float, holds: Sequence[Hold]) -> Decision:
    """A step's score is 1 only where a guard fires. Of the holds, the first is named."""
    called = scores >= min(threshold, 1)
    is_called = np.count_nonzero(called) > 0
    binding = [one for one in holds if one.delays_rollback or not is_called]
    if binding:
        return Decision("waiting", binding[0].basis, hold=binding[0])
    if not is_called:
        return Decision("healthy", "score")
    step = int(called.argmax())
    return Decision("rollback", "guard" if scores[step] == 1 else "score", step)
