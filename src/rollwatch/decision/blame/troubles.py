"""What a service's callers would feel of it, in a form that is small enough to store and share.

It is causal: what is said of a step never depends on a later one.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self
from weakref import WeakKeyDictionary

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


def by_service(troubles: Iterable[Trouble], services: Iterable[str]) -> list[list[Trouble]]:
    """Those of each of these services that has any."""
    found = defaultdict(list)
    for one in troubles:
        found[one.service].append(one)
    return [found[name] for name in services if name in found]


def symptom_of(meaning: Meaning) -> Symptom | None:
    return SYMPTOMS.get(meaning.kind)


def sizes_of(session: Session, row: int, of_stable: bool = False, since: int = 0) -> Floats:
    """How far a series lay above the usual at each step, or NaN if that is no size."""
    evidence, symptom = session.evidence, symptom_of(session.roles.meanings[row])
    own, deviations = np.flatnonzero(evidence.metrics.row == row), evidence.deviations
    sized = evidence.metrics.is_share if symptom == "errors" else ~evidence.metrics.linear
    if len(own) != 1 or symptom not in ("errors", "latency") or not sized[own[0]]:
        return np.full(evidence.steps - since, np.nan)
    values = deviations.stable if of_stable else deviations.new
    return np.asarray(values[since:, own[0]] - deviations.usual[since:, own[0]], float)


def _extend(
    pieces: list[Trouble], session: Session, index: int, since: int, habitual: Flags
) -> None:
    """Adds one metric's trouble from a step on. `habitual` begins at that step."""
    evidence, grades = session.evidence, session.grading.grades
    row, owner = evidence.metrics.row[index], evidence.metrics.service[index]
    key, meaning = session.series[row], session.roles.meanings[row]
    grade, patterns = grades.grade[since:, index], grades.pattern[since:, index]
    stable_off = grades.stable_trouble[since:, index]
    least = Grade.UNSETTLED if meaning.kind == "unknown" else Grade.DOUBTFUL
    # Spikes are remembered for a while, but callers feel only those that are going on.
    felt = (patterns != Pattern.SPIKES.value) | evidence.deviations.exceeds_tolerance[since:, index]
    steps = np.flatnonzero(((grade >= least.value) & felt) | stable_off | habitual).tolist()
    if not steps or meaning.of_neighbour:
        return
    sizes = np.fmax(sizes_of(session, row, since=since), sizes_of(session, row, True, since))
    usual_requests = evidence.volumes.usual_requests[owner]
    crowded = evidence.traffic.requests[since:, owner] > OVERLOADED * usual_requests
    beside_stable = evidence.traffic.stable_heard[since:, owner]
    for at in steps:
        pattern = int(patterns[at])
        symptom = "down" if pattern == Pattern.HANG else symptom_of(meaning)
        if symptom is None or pattern == Pattern.VANISHED:
            continue
        last = pieces[-1] if pieces else None
        start, size = session.time_of(since + at), float(sizes[at])
        if last and last.size and start - last.end <= LINGER_STEPS * session.step_seconds:
            size = size if size > GROWTH * last.size else last.size
        new = Trouble(
            key.service,
            key.metric,
            symptom,
            start,
            start + session.step_seconds,
            None if math.isnan(size) else round(size, 3),
            lasting=bool(int(grade[at]) >= Grade.HARM or stable_off[at] or habitual[at]),
            of_canary=bool(beside_stable[at] and not stable_off[at]),
            overloaded=bool(crowded[at]),
        )
        if last and last.end == start and new._replace(start=last.start, end=start) == last:
            pieces[-1] = last._replace(end=new.end)
        else:
            pieces.append(new)


def _cut(pieces: list[Trouble], time: int) -> None:
    while pieces and pieces[-1].start >= time:
        pieces.pop()
    if pieces and pieces[-1].end > time:
        pieces[-1] = pieces[-1]._replace(end=time)


def _note_first(firsts: dict[int, int], since: int, flags: Flags) -> None:
    """Keeps each metric's first flagged step. `flags` are steps by metrics, from `since` on."""
    for index in [index for index, first in firsts.items() if first >= since]:
        del firsts[index]
    for index in np.flatnonzero(flags.any(axis=0)).tolist() if np.count_nonzero(flags) else ():
        firsts.setdefault(index, since + int(flags[:, index].argmax()))


class _Tracker:
    """One session's troubles by metric. Only the steps that have changed are gone through."""

    def __init__(self, session: Session) -> None:
        self._is_known = ~session.roles.of_kind("unknown")[session.evidence.metrics.row]
        self._first_off: dict[int, int] = {}
        self._first_unsettled: dict[int, int] = {}
        self._pieces: dict[int, list[Trouble]] = {}
        self._values, self._steps = np.empty((2, len(session.series), 0), np.int64), 0

    def _first_change(self, session: Session) -> int:
        """By the bits of the values, so that a missing one equals itself."""
        evidence, held = session.evidence, self._values
        steps, since = evidence.steps, min(evidence.steps, self._steps)
        if steps > held.shape[2]:
            self._values = np.empty((*held.shape[:2], steps + steps // 4 + 16), np.int64)
            self._values[..., :since] = held[..., :since]
        now = evidence.new.view(np.int64), evidence.stable.view(np.int64)
        for old, new in zip(held, now, strict=True):
            if np.count_nonzero(differs := old[:, :since] != new[:, :since]):
                since = int(differs.any(axis=0).argmax())
        for old, new in zip(self._values, now, strict=True):
            old[:, since:steps] = new[:, since:]
        self._steps = steps
        return since

    def _habitual(self, session: Session, since: int) -> Flags:
        """Steps by metrics. That a service always starts badly is no comfort to its callers."""
        deviations = session.evidence.deviations
        forgiven = deviations.whole[since:] - deviations.excess[since:]
        return np.asarray((forgiven >= session.evidence.metrics.tolerance) & self._is_known)

    def update(self, session: Session) -> list[Trouble]:
        since, grades = self._first_change(session), session.grading.grades
        grade, habitual = grades.grade[since:], self._habitual(session, since)
        off = (grade >= Grade.DOUBTFUL.value) | grades.stable_trouble[since:] | habitual
        _note_first(self._first_off, since, off)
        if self._first_off or self._first_unsettled:
            _note_first(self._first_unsettled, since, grade >= Grade.UNSETTLED.value)
        earlier, self._pieces = self._pieces, {}
        for index in sorted(self._first_off):
            # Every route shows its whole's trouble again. One that has its own is still felt.
            whole = int(session.evidence.metrics.whole[index])
            if whole >= 0 and (whole in self._first_off or index not in self._first_unsettled):
                continue
            self._pieces[index] = pieces = earlier.get(index, [])
            _cut(pieces, session.time_of(since))
            if index not in earlier:
                first = self._first_off[index]
                _extend(pieces, session, index, first, self._habitual(session, first)[:, index])
            elif np.count_nonzero(off[:, index]):
                _extend(pieces, session, index, since, habitual[:, index])
        return [one for pieces in self._pieces.values() for one in pieces]


_TRACKERS = WeakKeyDictionary[Session, _Tracker]()


def _gone_silent(session: Session, found: Sequence[Trouble]) -> Iterator[Trouble]:
    """A service that stops answering in the midst of its trouble has not recovered."""
    traffic, services = session.evidence.traffic, session.evidence.volumes
    silences = ~(traffic.requests > TRICKLE * services.usual_requests) & ~traffic.stable_heard
    linger = LINGER_STEPS * session.step_seconds
    for service, row, silent in zip(
        session.roles.services, services.volume_row, silences.T, strict=False
    ):
        if row < 0 or not silent.any():
            continue
        own = [one for one in found if one.service == service]
        for steps in ranges_of(silent):
            start, end = (session.time_of(int(step)) for step in steps)
            if any(one.start < start < one.end + linger for one in own):
                metric = session.series[row].metric
                yield Trouble(service, metric, "down", start, end, None, False, False)


def troubles_of(session: Session) -> tuple[Trouble, ...]:
    """The session must have nothing excused."""
    if session not in _TRACKERS:
        _TRACKERS[session] = _Tracker(session)
    found, said = _TRACKERS[session].update(session), session.assessment
    found += list(_gone_silent(session, found)) if found else []
    if said.decided_step is not None and (row := session.blamed_by_model) is not None:
        key, start, end = (
            session.series[row],
            session.time_of(said.decided_step),
            session.time_of(session.evidence.steps),
        )
        beside = bool(session.evidence.traffic.stable_heard[said.decided_step].any())
        if session.roles.meanings[row].kind == "unknown":
            found.append(Trouble(*key, "unknown", start, end, None, True, beside))
    return tuple(found)
