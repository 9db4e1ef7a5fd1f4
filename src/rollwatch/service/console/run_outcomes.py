"""What came of a run: for its model, for its detector, and for the steps that they share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rollwatch.registry.kinds import KINDS
from rollwatch.steps.graph import STEPS
from rollwatch.steps.operations.reporting import kind_of
from rollwatch.store.runs import UNDER_WAY, StepRecord

# The first that any of its steps has is the outcome.
TELLING = ("failed", "stopped", *UNDER_WAY, "refused")
AFTER_GATES = {"champion": "promoted", "superseded": "superseded"}
STOPPED = "{} has stopped without a word, as when it is killed. Run or clear it again."


@dataclass(frozen=True)
class Outcome:
    subject: str
    """Such as `Model 3`. It is empty for the shared steps."""
    state: str
    summary: str


def _state(kind: str | None, steps: Sequence[StepRecord]) -> tuple[str, str]:
    # A slate goes on without a candidate that failed.
    counted = [one for one in steps if "_candidate" not in one.step or one.state == "running"]
    if telling := [one for one in counted if one.state in TELLING]:
        first = min(telling, key=lambda one: TELLING.index(one.state))
        if first.state == "stopped":
            return first.state, STOPPED.format(first.step)
        return first.state, first.details.get("standing") or first.summary or first.step
    taken, own = {one.step: one for one in steps}, [one.name for one in STEPS if one.branch == kind]
    if kind and (skipped := [one for one in steps if one.step in own and one.status == "skipped"]):
        return "skipped", skipped[0].summary
    if kind and (gate := taken.get(own[-1])):
        state = AFTER_GATES.get(gate.details.get("status", ""), "passed")
        return state, gate.details.get("standing") or gate.summary
    if own[-1] not in taken and (begun := [at for at, name in enumerate(own) if name in taken]):
        return "unfinished", f"{own[begun[-1] + 1]} has not begun."
    if done := [one.summary for one in steps if one.status == "done"]:
        return "done", next(filter(None, reversed(done)), "")
    return "skipped", steps[0].summary


@dataclass(frozen=True)
class Run:
    id: str
    steps: Sequence[StepRecord]

    def _outcome(self, kind: str | None) -> Outcome | None:
        if not (steps := [one for one in self.steps if kind_of(one.step) == kind]):
            return None
        number = next((one.details["version"] for one in steps if "version" in one.details), "")
        return Outcome(f"{kind.title()} {number}".strip() if kind else "", *_state(kind, steps))

    @property
    def outcomes(self) -> list[Outcome]:
        """The shared steps have one only if they went wrong, or are all that there is."""
        shared, own = self._outcome(None), [*filter(None, map(self._outcome, KINDS))]
        return [shared, *own] if shared and (shared.state in TELLING or not own) else own

    @property
    def may_go_on(self) -> bool:
        return any(one.state in (*UNDER_WAY, "unfinished", "stopped") for one in self.outcomes)

    @property
    def seconds(self) -> float:
        return max(one.started_at + one.seconds for one in self.steps) - self.steps[0].started_at

    @property
    def in_airflow(self) -> str | None:
        return next((one.run_link for one in self.steps if one.link), None)

    def detail(self, key: str) -> Any:
        return next((one.details[key] for one in self.steps if key in one.details), None)
