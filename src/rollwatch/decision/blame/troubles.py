"""What a service's callers would feel of it, in a form that is small enough to store and share.

It is causal: what is said of a step never depends on a later one.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from rollwatch.core.records import Flags, Floats
from rollwatch.decision.grades import Grade, Pattern
from rollwatch.decision.harm import TRICKLE
from rollwatch.decision.session import Session
from rollwatch.meaning.records import Meaning
from rollwatch.numerics.ranges import ranges_of

Symptom = Literal["errors", "latency", "crashes", "down", "unknown"]
SYMPTOMS: dict[str, Symptom] = {
    "errors": "errors",
    "success": "errors",
    "latency": "latency",
    "crashes": "crashes",
    "unknown": "unknown",
}
# Queues drain, and rates are taken over more than a step.
LINGER_STEPS = 2
GROWTH = 1.1
# With this much more traffic than usual, its callers may be the cause.
OVERLOADED = 2.0


class Trouble(NamedTuple):
    """One symptom of one service, from `start` up to `end`, in seconds."""

    service: str
    metric: str
    symptom: Symptom
    start: int
    end: int
    size: float | None
    """The worst so far, on the judge's scale. None where that has no meaning for a caller."""
    lasting: bool
    of_canary: bool
    """Whether only the new pods have it, while stable pods run beside them."""
    overloaded: bool = False


@dataclass(frozen=True)
class Neighbour:
    """Another rollout, or with no id a whole service, as far as its data has come."""

    deployment_id: str | None
    services: tuple[str, ...]
    start: int
    until: int
    troubles: tuple[Trouble, ...] = ()
    pending: bool = False
    """Whether data past `until` is on its way."""

    @property
    def name(self) -> str:
        return self.deployment_id or self.services[0]

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {
            "services": list(self.services),
            "troubles": [list(one) for one in self.troubles],
        }

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        troubles = tuple(Trouble(*one) for one in content["troubles"])
        return cls(**{**content, "services": tuple(content["services"]), "troubles": troubles})


def symptom_of(meaning: Meaning) -> Symptom | None:
    return SYMPTOMS.get(meaning.kind)


def sizes_of(session: Session, row: int, of_stable: bool = False) -> Floats:
    """How far a series lay above the usual at each step, or NaN if that is no size."""
    evidence, symptom = session.evidence, symptom_of(session.roles.meanings[row])
    own, deviations = np.flatnonzero(evidence.metrics.row == row), evidence.deviations
    sized = evidence.metrics.is_share if symptom == "errors" else ~evidence.metrics.linear
    if len(own) != 1 or symptom not in ("errors", "latency") or not sized[own[0]]:
        return np.full(evidence.steps, np.nan)
    values = deviations.stable if of_stable else deviations.new
    return np.asarray(values[:, own[0]] - deviations.usual[:, own[0]], float)


def _habitual(session: Session) -> Flags:
    """Steps by metrics. That a service always starts badly is no comfort to its callers."""
    deviations = session.evidence.deviations
    known = ~session.roles.of_kind("unknown")[session.evidence.metrics.row]
    forgiven = deviations.whole - deviations.excess
    return np.asarray((forgiven >= session.evidence.metrics.tolerance) & known)


def _pieces(session: Session, index: int, habitual: Flags) -> Iterator[Trouble]:
    evidence, grades = session.evidence, session.grading.grades
    row, owner = evidence.metrics.row[index], evidence.metrics.service[index]
    key, meaning = session.series[row], session.roles.meanings[row]
    grade, stable_off = grades.grade[:, index], grades.stable_trouble[:, index]
    least = Grade.UNSETTLED if meaning.kind == "unknown" else Grade.DOUBTFUL
    sizes = np.fmax(sizes_of(session, row), sizes_of(session, row, of_stable=True))
    crowded = (
        evidence.traffic.requests[:, owner] > OVERLOADED * evidence.volumes.usual_requests[owner]
    )
    piece: Trouble | None = None
    # Spikes are remembered for a while, but callers feel only those that are going on.
    felt = (grades.pattern[:, index] != Pattern.SPIKES) | evidence.deviations.exceeds_tolerance[
        :, index
    ]
    for step in np.flatnonzero(((grade >= least) & felt) | stable_off | habitual).tolist():
        pattern = grades.pattern[step, index]
        symptom = "down" if pattern == Pattern.HANG else symptom_of(meaning)
        if symptom is None or pattern == Pattern.VANISHED or meaning.of_neighbour:
            continue
        start, size = session.time_of(step), float(sizes[step])
        if piece and piece.size and start - piece.end <= LINGER_STEPS * session.step_seconds:
            size = size if size > GROWTH * piece.size else piece.size
        new = Trouble(
            key.service,
            key.metric,
            symptom,
            start,
            session.time_of(step + 1),
            None if np.isnan(size) else round(size, 3),
            lasting=bool(grade[step] >= Grade.HARM or stable_off[step] or habitual[step]),
            of_canary=bool(evidence.traffic.stable_heard[step, owner] and not stable_off[step]),
            overloaded=bool(crowded[step]),
        )
        if piece and piece.end == start and new._replace(start=piece.start, end=start) == piece:
            piece = piece._replace(end=new.end)
            continue
        if piece:
            yield piece
        piece = new
    if piece:
        yield piece


def _gone_silent(session: Session, found: Sequence[Trouble]) -> Iterator[Trouble]:
    """A service that stops answering in the midst of its trouble has not recovered."""
    traffic, services = session.evidence.traffic, session.evidence.volumes
    silences = ~(traffic.requests > TRICKLE * services.usual_requests) & ~traffic.stable_heard
    linger = LINGER_STEPS * session.step_seconds
    for service, row, silent in zip(
        session.roles.services, services.volume_row, silences.T, strict=False
    ):
        own = [one for one in found if one.service == service]
        for steps in ranges_of(silent) if row >= 0 else ():
            start, end = (session.time_of(int(step)) for step in steps)
            if any(one.start < start < one.end + linger for one in own):
                metric = session.series[row].metric
                yield Trouble(service, metric, "down", start, end, None, False, False)


def troubles_of(session: Session) -> tuple[Trouble, ...]:
    """The session must have nothing excused."""
    grades, said, steps = session.grading.grades, session.assessment, session.evidence.steps
    habitual = _habitual(session)
    off = np.asarray(((grades.grade >= Grade.DOUBTFUL) | grades.stable_trouble | habitual).any(0))
    # Every route shows its whole's trouble again. One that has its own is felt all the same.
    metrics = session.evidence.metrics
    off &= (metrics.whole < 0) | (grades.grade >= Grade.UNSETTLED).any(axis=0) & ~off[metrics.whole]
    found = [
        one for at in np.flatnonzero(off).tolist() for one in _pieces(session, at, habitual[:, at])
    ]
    found += list(_gone_silent(session, found)) if found else []
    if said.decided_step is not None and (row := session.blamed_by_model) is not None:
        key, start, end = (
            session.series[row],
            session.time_of(said.decided_step),
            session.time_of(steps),
        )
        beside = bool(session.evidence.traffic.stable_heard[said.decided_step].any())
        if session.roles.meanings[row].kind == "unknown":
            found.append(Trouble(*key, "unknown", start, end, None, True, beside))
    return tuple(found)
