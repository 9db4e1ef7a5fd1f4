"""What a ruling changes in a deployment's record."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rollwatch.decision.blame.ruling import Ruling
from rollwatch.decision.checks import Check, Notice, culprits_in
from rollwatch.decision.decide import Hold
from rollwatch.decision.session import BY_RULE, Session
from rollwatch.explain.rollout import explain
from rollwatch.service.deployments.gaps import awaited_gap, backlog_due
from rollwatch.service.deployments.sessions import NO_POINTS, Judged
from rollwatch.store.deployments import Record
from rollwatch.store.points import Points

CATCHING_UP = "Too early to tell: some series are silent, and the source may still be catching up."


def _blamed_for_silence(session: Session, limit: int = 1) -> list[tuple[str, str]]:
    """The series that a rollback rests on, if that is for its lack of values."""
    if session.assessment.cause not in ("model", "hang"):
        return []
    leading = explain(session, limit).evidence
    return [(item.service, item.metric) for item in leading if item.direction == "missing"]


def _blames_series_to_come(session: Session, sent: Points) -> bool:
    """Whether a client is sending whole series in turn, and the model faults those yet to come."""
    in_turn = 0 < 2 * len(sent.series) <= len(session.series) and np.ptp(sent.table["time"]) > 0
    # Any part of the score may be what took it over the threshold.
    silent = _blamed_for_silence(session, len(session.series)) if in_turn else []
    return any(one not in sent.series for one in silent)


def _misplaced(tracked: Judged) -> list[Notice]:
    counts = {
        "from before the start do not fit the history": tracked.left_out,
        "lie far ahead of all others": tracked.recording.strays,
    }
    texts = (
        f"{count:,} points {trouble}, and are not judged. Check the sender's clock"
        for trouble, count in counts.items()
        if count
    )
    return [{"service": "", "metric": "", "text": text} for text in texts]


def unchecked_fields(
    record: Record, tracked: Judged, ruling: Ruling, now: float, sent: Points = NO_POINTS
) -> dict[str, Any]:
    """A ruling as a record's fields, less the checks. After a rollback, those that still move."""
    session, assignment = tracked.session, tracked.assignment
    assessment = ruling.assessment
    changes: dict[str, Any] = {
        "score": assessment.score,
        "steps": session.steps_with_values,
        "end": session.time_of(len(assessment.scores)),
    }
    if record.verdict == "rollback":
        return changes
    gap, due = None, backlog_due(record, now)
    if assessment.verdict == "healthy" and record.source != "push":
        gap = awaited_gap(session)
    elif assessment.verdict == "rollback" and due and _blamed_for_silence(session):
        gap = CATCHING_UP
    lag = assessment.verdict == "rollback" and _blames_series_to_come(session, sent)
    if why := gap or (lag and "Too little to judge: some series lag behind."):
        assessment = session.assess(Hold("readiness", why, delays_rollback=True))
    verdict, reason, decided = assessment.verdict, assessment.reason, assessment.decided_step
    if assignment.notice:
        reason = f"{reason.removesuffix(BY_RULE)} {assignment.notice}. The built-in judge decided."
    explained = verdict == "rollback" or bool(assessment.findings)
    changes |= {
        "verdict": verdict,
        "reason": reason,
        "threshold": assessment.threshold,
        "model_version": assignment.version,
        "notice": assignment.notice,
        "lagging": ruling.lagging,
        "decided_at": None if decided is None else session.time_of(decided),
    }
    changes["explanation"] = (explain(session).to_json() if explained else {}) | {
        "cause": assessment.cause,
        "basis": assessment.basis,
    }
    troubled = [one.to_json() for one in ruling.around if one.troubles and one.deployment_id]
    about: dict[str, Any] = {
        "suspect": ruling.suspect,
        "notices": [*ruling.notices, *_misplaced(tracked)],
        "troubled": troubled,
        "slices": culprits_in(session.roles, assessment),
        "awaits_gap": bool(gap),
        "backlog_due": due,
    }
    # The dependencies were asked about, so the poller should read them.
    about["off"] = bool(ruling.around)
    changes["explanation"] |= {key: value for key, value in about.items() if value}
    return changes


def with_checks(explanation: Mapping[str, Any], checks: list[Check]) -> dict[str, Any]:
    return {"explanation": {**explanation, "checks": checks}, "unchecked": False}


def verdict_fields(record: Record, tracked: Judged, ruling: Ruling, now: float) -> dict[str, Any]:
    """The first ruling, with its checks."""
    said = unchecked_fields(record, tracked, ruling, now)
    return said | with_checks(said["explanation"], ruling.checks(tracked.session))
