"""The verdict that clients get: the judge's, with the clock and the mode applied."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from rollwatch.core.time import iso
from rollwatch.decision.assessment import Cause
from rollwatch.decision.checks import Check, Notice, warnings_in
from rollwatch.decision.session import BY_RULE, Session
from rollwatch.explain.rollout import explain
from rollwatch.service.deployments.sessions import NO_POINTS, Judged
from rollwatch.settings.service import ServiceSettings
from rollwatch.store.deployments import Record, State, VerdictName
from rollwatch.store.modes import Mode
from rollwatch.store.points import Points

Action = Literal["pass", "wait", "pause", "rollback"]
STALE_STEPS = 3
# Keeps very short steps from going stale in a client's ordinary pauses.
LEAST_STALE_SECONDS = 5


class Answer(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, allow_inf_nan=False)


class SeriesEvidence(Answer):
    """One series behind a verdict or an alarm."""

    service: str
    metric: str
    share: float
    """Its share of the score, from 0 to 1."""
    usual_low: float | None
    usual_high: float | None
    observed: float | None
    since: str | None
    direction: str
    text: str


class Verdict(Answer):
    """What rollwatch says of a deployment."""

    deployment_id: str
    verdict: VerdictName
    score: float
    """The highest so far."""
    threshold: float
    steps: int
    model_version: str | None
    """Null when the built-in judge decides."""
    reason: str
    evidence: list[SeriesEvidence]
    """The series behind a rollback, or those that have vanished; strongest first."""
    checks: list[Check]
    """A line for every series, whatever the verdict."""
    warnings: list[Notice]
    """Changes that are real, and stop nothing."""
    cause: Cause | Literal["deadline"] | None
    """The rule that called a rollback, or the model."""
    rule: str
    """A short condition that sets the bad steps apart."""
    explanation: str
    """The evidence in a sentence."""
    judged_by: Literal["model", "rule"]
    decided_at: str | None
    """The step at which it was rolled back."""
    state: State
    mode: Mode
    action: Action
    """What a controller should do, given the mode and the deadline."""
    overdue: bool
    """Whether `waiting` has passed its deadline."""
    outage: bool
    """Whether the metrics source cannot be read."""


def usual_patience(step_seconds: int) -> float:
    return max(STALE_STEPS * step_seconds, LEAST_STALE_SECONDS)


def stale_seconds(step_seconds: int, settings: ServiceSettings) -> float:
    return settings.stale_seconds or usual_patience(step_seconds)


def _stale_at(record: Record, settings: ServiceSettings) -> float:
    return (record.last_point_at or record.opened_at) + stale_seconds(record.step_seconds, settings)


def _blames_series_to_come(session: Session, sent: Points) -> bool:
    """Whether a client is sending whole series in turn, and the model faults those yet to come."""
    in_turn = 0 < 2 * len(sent.series) <= len(session.series) and np.ptp(sent.table["time"]) > 0
    if not in_turn or session.assessment.cause not in ("model", "hang"):
        return False
    leading = explain(session, limit=1).evidence
    return any(
        item.direction == "missing" and (item.service, item.metric) not in sent.series
        for item in leading
    )


def _with_pardons(name: str, explanation: Mapping[str, Any], session: Session) -> dict[str, Any]:
    """Kept with the rollback, so that a label acts at once, even after its points are gone."""
    blamed = [(one["service"], one["metric"]) for one in explanation.get("evidence", ())]
    return {**explanation, "pardons": [vars(one) for one in session.pardons(name, blamed)]}


def judged(
    record: Record,
    tracked: Judged,
    now: float,
    settings: ServiceSettings,
    sent: Points = NO_POINTS,
) -> dict[str, Any]:
    """The changes that an assessment makes to a record. Once said, a rollback stays."""
    session, assignment = tracked.session, tracked.assignment
    assessment = session.assessment_of(record.services)
    changes: dict[str, Any] = {
        "score": assessment.score,
        "steps": assessment.steps,
        "end": session.time_of(len(assessment.scores)),
    }
    if record.verdict == "rollback":
        changes["explanation"] = _with_pardons(record.id, record.explanation, session)
        return changes | {"score": max(assessment.score, record.score)}
    verdict, reason, decided = assessment.verdict, assessment.reason, assessment.decided_step
    if verdict == "rollback" and _blames_series_to_come(session, sent):
        verdict, reason, decided = "waiting", "Too little to judge: some series lag behind.", None
    if assignment.notice:
        reason = f"{reason.removesuffix(BY_RULE)} {assignment.notice}. The built-in judge decided."
    explained = verdict == "rollback" or bool(assessment.findings)
    changes |= {
        "verdict": verdict,
        "reason": reason,
        "threshold": assessment.threshold,
        "model_version": assignment.version,
        "notice": assignment.notice,
        "decided_at": None if decided is None else session.time_of(decided),
    }
    changes["explanation"] = (explain(session).to_json() if explained else {}) | {
        "checks": session.checks(),
        "cause": assessment.cause if verdict == "rollback" else None,
    }
    if verdict == "rollback":
        changes["explanation"] = _with_pardons(record.id, changes["explanation"], session)
    if verdict != "waiting":
        changes["waiting_since"] = None
    elif record.waiting_since is None:
        changes["waiting_since"] = min(now, _stale_at(record, settings))
    return changes


def standing(record: Record, now: float, settings: ServiceSettings) -> tuple[VerdictName, str]:
    """The verdict and its reason at this moment. Old news is never health."""
    if record.verdict != "rollback" and record.state == "open":
        if record.outage:
            return "waiting", f"{record.source.title()} cannot be read: {record.outage}"
        if record.verdict == "healthy" and now > _stale_at(record, settings):
            since = iso(record.last_point_at or record.opened_at)
            return "waiting", f"The data is stale: no new point has arrived since {since}."
    return record.verdict, record.reason


def is_overdue(record: Record, now: float, up_since: float, settings: ServiceSettings) -> bool:
    """Only time in which both rollwatch and the source answered counts towards the deadline."""
    if record.state != "open" or record.outage or record.verdict == "rollback":
        return False
    if record.source != "push":
        now = record.polled_at or 0
    since = record.waiting_since or _stale_at(record, settings)
    return now - max(since, record.resumed_at or 0, up_since) > settings.waiting_deadline_seconds


def present(
    record: Record, mode: Mode, now: float, up_since: float, settings: ServiceSettings
) -> Verdict:
    verdict, reason = standing(record, now, settings)
    overdue = is_overdue(record, now, up_since, settings)
    action: Action
    if mode == "observe" or verdict == "healthy":
        action = "pass"
    elif verdict == "rollback":
        action = "rollback"
    elif overdue:
        action = settings.on_deadline
    else:
        action = "wait" if record.state == "open" else "pause"
    if overdue:
        reason += f" That has lasted past the deadline of {settings.waiting_deadline_seconds:g} s."
    return Verdict(
        deployment_id=record.id,
        verdict=verdict,
        score=record.score,
        threshold=record.threshold,
        steps=record.steps,
        model_version=record.model_version,
        reason=reason,
        evidence=record.explanation.get("evidence", []),
        checks=(checks := record.explanation.get("checks", [])),
        warnings=warnings_in(checks),
        cause=record.explanation.get("cause"),
        rule=record.explanation.get("rule", ""),
        explanation=record.explanation.get("sentence", ""),
        judged_by="rule" if record.model_version is None else "model",
        decided_at=None if record.decided_at is None else iso(record.decided_at),
        state=record.state,
        mode=mode,
        action=action,
        overdue=overdue,
        outage=record.outage is not None and record.state == "open",
    )
