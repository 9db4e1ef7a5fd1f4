"""A rollout's verdict, given what its dependencies and its callers are going through.

Trouble that a failing dependency explains is set aside, and holds the verdict at `waiting` until
fresh steps have been judged. Everything else is judged as ever. Nothing is passed on that ground.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Protocol

import numpy as np
from typing_extensions import TypedDict

from rollwatch.core.calls import MOST_NEIGHBOURS, CallGraph
from rollwatch.core.records import Flags
from rollwatch.decision.assessment import Assessment
from rollwatch.decision.blame.excuses import (
    Excuses,
    Look,
    excuses_for,
    felt_symptom,
    without_control,
)
from rollwatch.decision.blame.reach import reach_of
from rollwatch.decision.blame.troubles import LINGER_STEPS, Neighbour, Trouble, troubles_of
from rollwatch.decision.checks import Check, Notice
from rollwatch.decision.decide import Hold
from rollwatch.decision.grades import Grade
from rollwatch.decision.session import Session

FELT_CAUSES = ("errors", "leak", "shift", "spikes", "model")
SAID = {
    "errors": "failing",
    "latency": "slow",
    "crashes": "crashing",
    "down": "down",
    "unknown": "in trouble",
}
# A rollout whose data is further behind than this belongs to another time.
MOST_LAG_STEPS = 60


class Suspect(TypedDict):
    """The likelier culprit: a dependency, and its rollout if it has one."""

    service: str
    metric: str
    deployment_id: str | None


class Surroundings(Protocol):
    """Each method is only called when its answer matters."""

    graph: CallGraph

    def dependencies(self) -> Iterable[Look]:
        """Ever wider looks. The next is only taken if one leaves the verdict open."""

    def callers(self, lately: int) -> Iterable[Sequence[Trouble]]:
        """By caller, in order. One with no trouble after `lately` may be left out."""


@dataclass(frozen=True)
class Ruling:
    """`troubles` are for other rollouts to read, and `around` is what was read of theirs."""

    assessment: Assessment
    troubles: tuple[Trouble, ...] = ()
    around: Sequence[Neighbour] = ()
    suspect: Suspect | None = None
    lagging: bool = False
    """Whether a rollback waits for a dependency's data to reach the same step."""
    held: frozenset[int] = frozenset()
    notices: list[Notice] = field(default_factory=list)

    def checks(self, session: Session) -> list[Check]:
        checks = session.checks()
        why = f"{self.suspect['service'] if self.suspect else 'a dependency'} may explain it"
        for check in (checks[row] for row in self.held):
            check["result"] = "waiting"
            check["text"] = f"{check['service']} {check['metric']} got worse, but {why}"
        return checks


def _assessed(session: Session, services: Sequence[str]) -> Assessment:
    """A deployment with a service that has no series at all is never healthy."""
    if not (unheard := set(services).difference(session.roles.services)):
        return session.assessment
    reason = f"Too little to judge: {min(unheard)} has no history and no live points."
    return session.assess(Hold("readiness", reason))


def _unconfirmed(session: Session, row: int) -> Flags:
    """The steps after which a series has had too few fresh ones to be judged again."""
    evidence, policy = session.evidence, session.roles.policies[session.roles.service[row]]
    fresh = np.isfinite(evidence.deviations.excess[:, evidence.metrics.row == row]).any(axis=1)
    return np.asarray(fresh.sum() - fresh.cumsum() < max(policy.min_steps, policy.steps_in_a_row))


def _still_held(excuses: Sequence[Excuses], recent: Flags) -> list[Excuses]:
    """With only the causes and rows that explain one of these values."""
    kept = (
        one._replace(steps=one.steps & (one.steps & recent[one.rows]).any(axis=2, keepdims=True))
        for one in excuses
    )
    return [one for one in kept if one.steps.any()]


def _hold(session: Session, ruling: Ruling, held: Sequence[Excuses]) -> Ruling:
    newest = max(int(np.flatnonzero(one.steps.any(axis=(0, 1)))[-1]) for one in held)
    lately = max(newest - LINGER_STEPS, 0)
    (neighbour, trouble, _), row = max(
        (
            (one.causes[cause], one.rows[place])
            for one in held
            for cause, place in np.argwhere(one.steps[:, :, lately:].any(axis=2)).tolist()
        ),
        key=lambda pair: pair[0].rank,
    )
    key, rollout = session.series[row], neighbour.deployment_id
    cleared = trouble.end + LINGER_STEPS * session.step_seconds < session.time_of(
        session.evidence.steps
    )
    culprit = f"{trouble.service}, which it depends on, {'was' if cleared else 'is'}"
    reason = (
        f"Held: {key.service} {key.metric} got worse, but {culprit} {SAID[trouble.symptom]} "
        f"({trouble.metric}). The likelier culprit is "
        f"{f'the rollout {rollout}' if rollout else trouble.service}. This rollout is "
        f"{'being judged afresh' if cleared else 'judged afresh when that clears'}."
    )
    return replace(
        ruling,
        assessment=session.assess(Hold("blame", reason)),
        suspect={"service": trouble.service, "metric": trouble.metric, "deployment_id": rollout},
        held=frozenset(
            one.rows[place] for one in held for place in np.flatnonzero(one.steps.any(axis=(0, 2)))
        ),
    )


def _wait_for_data(session: Session, ruling: Ruling) -> Ruling:
    """So that the verdict does not depend on whose points came first."""
    said, step = ruling.assessment, ruling.assessment.decided_step
    if step is None or said.cause not in FELT_CAUSES:
        return ruling
    blamed = session.blamed_by_model
    rows = [one.series for one in said.findings] if blamed is None else [blamed]
    certain = any(one.kind not in FELT_CAUSES for one in said.findings if blamed is None)
    felt = (felt_symptom(session, row) and without_control(session, row)[step] for row in rows)
    if certain or not all(felt):
        return ruling
    time, oldest = session.time_of(step), session.time_of(-MOST_LAG_STEPS)
    for one in ruling.around:
        if one.pending and one.start <= time and oldest < one.until <= time:
            key = session.series[rows[0]]
            reason = (
                f"Too early to tell: {key.service} {key.metric} got worse, and the data of "
                f"{one.name}, which it depends on, has not reached that step."
            )
            said = session.assess(Hold("blame", reason, delays_rollback=True))
            return replace(ruling, assessment=said, lagging=True, held=frozenset(rows))
    return ruling


def _off(session: Session) -> Flags:
    """Series by steps."""
    off = (session.grading.by_series(session.grading.grades.grade) >= Grade.DOUBTFUL).T
    if session.assessment.cause == "model":
        off[session.learned] = off[session.blamed_by_model] = True
    return off


def _excused(
    session: Session, services: Sequence[str], ruling: Ruling, excuses: Sequence[Excuses]
) -> tuple[Ruling, bool]:
    """The ruling with these values set aside, and whether more excuses would leave it so."""
    off = _off(session)
    excused = np.zeros(off.shape, bool)
    for one in excuses:
        excused[one.rows] |= one.steps.any(axis=0)
    session.excuse(excused)
    ruling = replace(ruling, assessment=_assessed(session, services))
    if ruling.assessment.verdict == "rollback":
        return ruling, False
    for row in np.flatnonzero(off.any(axis=1)).tolist():
        off[row] &= _unconfirmed(session, row)
    if held := _still_held(excuses, off):
        return _hold(session, ruling, held), True
    return ruling, ruling.assessment.verdict == "healthy" and not off.any()


def _blame(session: Session, services: Sequence[str], near: Surroundings, alone: Ruling) -> Ruling:
    by_model, grades = session.assessment.cause == "model", session.grading.grades
    if not (by_model or grades.grade.max(initial=0) >= Grade.DOUBTFUL):
        return alone
    ruling = alone
    for look in near.dependencies():
        if session.evidence.excused is not None:
            session.excuse(None)
        ruling = replace(alone, around=look.neighbours)
        if excuses := excuses_for(session, alone.troubles, near.graph, look):
            ruling, is_settled = _excused(session, services, ruling, excuses)
            if is_settled:
                return ruling
    return _wait_for_data(session, ruling)


def _callers_worse(session: Session, near: Surroundings) -> Iterator[list[Notice]]:
    """For each caller, trouble that began with the rollout, and goes on."""
    began, now = session.time_of(0), session.time_of(session.evidence.steps)
    lately = now - (LINGER_STEPS + 2) * session.step_seconds
    for own in near.callers(lately):
        service, troubles = own[0].service, [one for one in own if one.start < now]
        going_on = [one for one in troubles if one.end > lately]
        earlier = {one.metric for one in troubles if one.lasting and one.start < began < one.end}
        worse = {one.metric for one in going_on if one.lasting} - earlier
        if worse and not any(one.of_canary for one in going_on):
            yield [
                {
                    "service": service,
                    "metric": metric,
                    "text": f"its caller {service} got worse in {metric} as this rollout went out",
                }
                for metric in sorted(worse)
            ]


def _stable_worse(session: Session) -> list[Notice]:
    if not np.count_nonzero(troubled := session.grading.grades.stable_trouble[-1:]):
        return []
    newest = session.grading.by_series(troubled[0])
    return [
        {
            "service": key.service,
            "metric": key.metric,
            "text": f"the stable pods of {key.service} got worse in {key.metric} as it went out",
        }
        for key in (session.series[row] for row in np.flatnonzero(newest))
    ]


def rule_on(session: Session, services: Sequence[str], near: Surroundings) -> Ruling:
    """It leaves the session with what it set aside excused, so that explanations agree."""
    if session.evidence.excused is not None:
        session.excuse(None)
    said, notices = _assessed(session, services), _stable_worse(session)
    reach = reach_of(near.graph, services) if near.graph.knows(services) else None
    ruling = Ruling(said, troubles_of(session) if reach else ())
    if reach and reach.callees and said.verdict != "healthy":
        ruling = _blame(session, services, near, ruling)
    if reach and reach.callers:
        named = islice(_callers_worse(session, near), MOST_NEIGHBOURS)
        notices = [one for own in named for one in own] + notices
    if not (notices or session.notices):
        return ruling
    said, holds = ruling.assessment, any(p.others_worse == "hold" for p in session.roles.policies)
    if notices and holds and said.verdict == "healthy":
        said = session.assess(
            Hold("blame", f"Held: {'; '.join(one['text'] for one in notices[:3])}.")
        )
    return replace(ruling, assessment=said, notices=notices + session.notices)
