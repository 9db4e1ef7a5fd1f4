"""Which of a rollout's values a failing dependency explains."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

import numpy as np

from rollwatch.core.calls import CallGraph
from rollwatch.core.records import Flags
from rollwatch.decision.blame.reach import Reach, reach_of
from rollwatch.decision.blame.troubles import LINGER_STEPS, Neighbour, Trouble, sizes_of
from rollwatch.decision.harm import FADING, LASTING_SAMPLES
from rollwatch.decision.session import Session

# One request may make several calls, and waiting callers queue up.
MOST_ERRORS_TIMES, MOST_SLOWER = 5.0, math.log(2.5)
# A dependency that is this much slower may run into its callers' timeouts.
TIMING_OUT = math.log(5)
# And with this, so many requests wait for it that they fill their callers' memory.
PILING_UP = math.log(30)

Felt = Literal["errors", "latency", "memory", "anything"]
FELT: dict[str, Felt] = {
    "errors": "errors",
    "success": "errors",
    "latency": "latency",
    "memory": "memory",
    "load": "anything",
    **dict.fromkeys(("usage", "backlog", "age", "effort", "outcome"), "anything"),
    "unknown": "anything",
}


class Look(NamedTuple):
    """What is known of some of a rollout's dependencies."""

    neighbours: Sequence[Neighbour]
    through: Collection[str]
    """The services that were looked for. Trouble is traced through no other."""


class SeenTrouble(NamedTuple):
    """A dependency's trouble."""

    neighbour: Neighbour
    trouble: Trouble
    depth: int

    @property
    def rank(self) -> tuple[int, bool, int]:
        """The highest is the likeliest culprit."""
        return self.depth, self.neighbour.deployment_id is not None, self.trouble.end


class Excuses(NamedTuple):
    """The steps that each cause explains, of a service's series with one symptom."""

    causes: Sequence[SeenTrouble]
    rows: list[int]
    steps: Flags
    """Causes by rows by steps."""


def felt_symptom(session: Session, row: int) -> Felt | None:
    """What a series shows, if a dependency can cause that."""
    return FELT.get(session.roles.meanings[row].kind)


def without_control(session: Session, row: int) -> Flags:
    """By step. A canary that differs from its own stable pods has no excuse."""
    return np.asarray(~np.logical_or.accumulate(np.isfinite(session.evidence.stable[row])))


def _most_explained(trouble: Trouble, symptom: Felt) -> float | None:
    """The largest size of a symptom that a trouble explains. None if it explains none."""
    if symptom == "anything" or trouble.symptom == "down":
        return math.inf
    size = math.inf if trouble.size is None else trouble.size
    match trouble.symptom, symptom:
        case "errors", "errors":
            return MOST_ERRORS_TIMES * size
        case "latency", "latency":
            return size + MOST_SLOWER
        case "latency", "errors" if size >= TIMING_OUT:
            return math.inf
        case "crashes", "errors" | "latency":
            # Calls to it fail at once, and pile nothing up.
            return math.inf
        case "latency", "memory" if size >= PILING_UP:
            return math.inf
        case "errors", "latency":
            # Retries.
            return MOST_SLOWER
    return None


def _during(session: Session, spans: Sequence[tuple[int, int]]) -> Flags:
    """Spans by steps."""
    times = (session.first_slot + np.arange(session.evidence.steps)) * session.step_seconds
    starts, ends = np.array(spans, np.int64).reshape(-1, 2, 1).transpose(1, 0, 2)
    return np.asarray((times + session.step_seconds > starts) & (times < ends))


def _active(session: Session, troubles: Sequence[Trouble]) -> Flags:
    linger = LINGER_STEPS * session.step_seconds
    return _during(session, [(one.start, one.end + linger) for one in troubles])


def _paths(session: Session, reach: Reach, look: Look, names: set[str]) -> dict[str, Flags]:
    """The steps at which each dependency's trouble can arrive: a sound service passes none on."""
    callers: dict[str, list[str]] = {}
    while names := names.difference(callers):
        for name in names:
            callers[name] = [x for x in reach.nearer_callers.get(name, ()) if x in look.through]
        names = {one for name in names for one in callers[name]}
    seen_by: dict[str, list[Neighbour]] = {one: [] for own in callers.values() for one in own}
    for one in look.neighbours if seen_by else ():
        for name in seen_by.keys() & one.services:
            seen_by[name].append(one)
    always, arrives, passes = np.ones(session.evidence.steps, bool), {}, dict[str, Flags]()
    for name in sorted(callers, key=reach.place.__getitem__):
        ways = [~always, *(passes[one] for one in callers[name])] if reach.depths[name] > 1 else ()
        arrives[name] = np.logical_or.reduce(ways) if ways else always
        if name in seen_by:
            own = [each for one in seen_by[name] for each in one.troubles if each.service == name]
            seen = _during(session, [(one.start, one.until) for one in seen_by[name]]).any(axis=0)
            passes[name] = arrives[name] & (_active(session, own).any(axis=0) | ~seen)
    return arrives


def _causes(reach: Reach, around: Sequence[Neighbour], since: float) -> list[SeenTrouble]:
    """`since` is when the service's own trouble began."""
    found = []
    for one in around:
        for name in sorted(reach.depths.keys() & {each.service for each in one.troubles}):
            troubles = [each for each in one.troubles if each.service == name]
            # Of two services that call each other, only the first to fail excuses the other.
            if name in reach.calling_back and min(each.start for each in troubles) >= since:
                continue
            found += [
                SeenTrouble(one, each, reach.depths[name])
                for each in troubles
                if one.deployment_id is not None or not each.overloaded
            ]
    return found


def _worse(session: Session, row: int) -> Flags:
    metrics, deviations = session.evidence.metrics, session.evidence.deviations
    own = metrics.row == row
    # A count, a climb or a model may call what is within the tolerance at each single step.
    slight = (metrics.is_share | metrics.leaks | session.learned[row])[own] & (
        deviations.excess[:, own] > 0
    )
    return np.asarray((deviations.exceeds_tolerance[:, own] | slight).any(axis=1))


def _as_before(session: Session, row: int, first: int) -> Flags | bool:
    """The steps at which a series is no worse than it had been for a while before `first`."""
    evidence, index = session.evidence, session.evidence.metrics.row.searchsorted(row)
    shapes, at = evidence.shapes, (first - 1, index)
    if not first or shapes.run_samples[at] < LASTING_SAMPLES or shapes.pace[at] > FADING:
        return False
    return np.asarray(
        evidence.deviations.excess[:, index]
        <= shapes.effect[at] + evidence.metrics.tolerance[index]
    )


def excuses_for(
    session: Session, own: Sequence[Trouble], graph: CallGraph, look: Look
) -> list[Excuses]:
    """The session must have nothing excused. `own` are its troubles."""
    found = []
    for owner, service in enumerate(session.roles.services):
        since = min((one.start for one in own if one.service == service), default=math.inf)
        if not (causes := _causes(reach := reach_of(graph, [service]), look.neighbours, since)):
            continue
        troubles = [one.trouble for one in causes]
        arrives = _paths(session, reach, look, {one.service for one in troubles})
        active = _active(session, troubles) & np.array([arrives[x.service] for x in troubles])
        first = int(active.any(axis=0).argmax())
        rows: dict[Felt, list[int]] = defaultdict(list)
        for row in np.flatnonzero(session.roles.service == owner).tolist():
            if symptom := felt_symptom(session, row):
                rows[symptom].append(row)
        for symptom, alike in rows.items():
            worse = np.array([_worse(session, row) for row in alike])
            for place in np.flatnonzero(worse.any(axis=1)):
                worse[place] &= without_control(session, alike[place])
                worse[place] &= np.logical_not(_as_before(session, alike[place], first))
            if not worse.any():
                continue
            # Where one quantile is beyond any excuse, the others are no better.
            sizes = np.fmax.reduce([sizes_of(session, row) for row in alike])
            most = np.array([_most_explained(one, symptom) for one in troubles], float)[:, None]
            explained = active & ~(sizes > most) & ~np.isnan(most)
            if (steps := explained[:, None] & worse).any():
                found.append(Excuses(causes, alike, steps))
    return found
