"""The memory as people see it: what is remembered and why, and striking a release out of it."""

from collections.abc import Sequence
from typing import Any

from rollwatch.core.agreement import agreement
from rollwatch.core.memory import RELEASES, Trace
from rollwatch.core.time import iso
from rollwatch.errors import InputError, NotFoundError, shown
from rollwatch.explain.memory import forgiven, habits
from rollwatch.labels.memory import Entry, counting, entries, traces_of
from rollwatch.settings import Settings
from rollwatch.store import deployments, memory, strikes, traces
from rollwatch.store.database import Database
from rollwatch.store.strikes import Strike

Document = dict[str, Any]
GUARDED = "A guard stopped it, and no label changes what a guard stops."


def _next_start(held: Sequence[Entry], now: float) -> int:
    """A replay or a wrong clock can put a release in the future."""
    return max([int(now), *(one.release.end for one in held)])


def _labelers(entry: Entry) -> str:
    """Less any who were outvoted."""
    said, scores = agreement(entry.scores.values()), sorted(entry.scores.items())
    sides = ("normal", "faulty") if said == "disputed" else (said,)
    return ", ".join(name for name, score in scores if agreement([score]) in sides)


def _against(entry: Entry, settings: Settings) -> str:
    said, outcome = agreement(entry.scores.values()), entry.release.last_outcome
    if said == "faulty":
        return f"{_labelers(entry)} called it faulty"
    if said == "disputed":
        return f"{_labelers(entry)} disagree on it"
    if outcome == memory.BY_ROLLWATCH:
        return "its verdict was a rollback, and nobody has called it normal"
    if outcome == memory.UNKNOWN:
        return "nobody said how it ended"
    good = {one.lower() for one in settings.labels.bot.good_outcomes}
    if outcome is not None and outcome.lower() not in good:
        return f"its outcome is {outcome}"
    return "a late fault followed it" if entry.failed_late else "an incident came with it"


def _why(entry: Entry, counts: bool, settings: Settings) -> str:
    if entry.strike:
        return f"{entry.strike.by} struck it out: {entry.strike.reason}"
    if entry.standing is None:
        return _against(entry, settings)
    if entry.release.digest is None:
        return "none of its series could be measured"
    if not counts:
        return f"newer releases have taken its place among the last {RELEASES}"
    if agreement(entry.scores.values()) == "normal":
        beside = ", beside a dependency's fault, so it forgives nothing"
        return f"{_labelers(entry)} called it normal{beside * (entry.standing != 'label')}"
    if entry.standing == "outcome":
        return "it succeeded"
    return "it has no outcome, and nothing speaks against it"


def _row(entry: Entry, counts: bool, trace: Trace | None, settings: Settings) -> Document:
    release = entry.release
    return {
        "deployment_id": release.deployment_id,
        "service": release.service,
        "start": iso(release.start),
        "end": iso(release.end),
        "remembered": counts,
        "struck": entry.strike is not None,
        "why": _why(entry, counts, settings),
        "forgives": forgiven(trace) if trace and counts and entry.forgives else [],
    }


def _audit(strike: Strike) -> list[Document]:
    events = [(strike.at, "struck", strike.by, strike.reason)]
    if strike.restored_at is not None:
        said = strike.restored_by or "", strike.restored_reason or ""
        events.append((strike.restored_at, "restored", *said))
    return [
        {
            "at": iso(at),
            "action": what,
            "deployment_id": strike.deployment_id,
            "by": by,
            "reason": why,
        }
        for at, what, by, why in events
    ]


def of_service(db: Database, settings: Settings, service: str, now: float) -> Document:
    """The memory that its next rollout would meet. Releases and strikes are newest first."""
    held = entries(db, settings, service)
    counted = counting(held, _next_start(held, now))
    good, keys = traces_of(db, counted), {one.release.key for one in counted}
    by_key = {(one.deployment_id, one.start): one for one in good}
    trail = [event for one in strikes.trail(db, service) for event in _audit(one)]
    return {
        "service": service,
        "habits": habits(good, settings.decision),
        "releases": [
            _row(one, one.release.key in keys, by_key.get(one.release.key), settings)
            for one in reversed(held)
        ],
        "strikes": sorted(trail, key=lambda event: event["at"])[::-1],
    }


def listing(db: Database, settings: Settings, service: str | None, now: float) -> Document:
    known = memory.services(db)
    if service is not None and service not in known:
        raise NotFoundError(f"no release of {shown(service)} is in the memory")
    names = known if service is None else [service]
    return {"services": [of_service(db, settings, name, now) for name in names]}


def _found(
    db: Database, settings: Settings, id: str, services: Sequence[str]
) -> list[tuple[Entry, list[Entry]]]:
    """In each service, the newest release with this id, and all of that service's."""
    each = (entries(db, settings, name) for name in services)
    named = (([one for one in held if id in one.release.ids], held) for held in each)
    return [
        (max(own, key=lambda one: (one.release.served, one.release.start)), held)
        for own, held in named
        if own
    ]


def _forgiveness(lines: Sequence[str], found: Sequence[Entry], guarded: bool) -> str:
    if any(one.strike for one in found) and not lines:
        return "A normal label forgives nothing while the release is struck out of the memory."
    if not found:
        return "A normal label forgives nothing for now: the memory has no trace of this release."
    if not lines:
        why = GUARDED if guarded else "No series of it was reason for a rollback."
        return f"A normal label forgives nothing. {why}"
    return (
        f"A normal label forgives this in the service's next releases: {'; '.join(lines)}. "
        "What is much larger or longer is still stopped." + f" {GUARDED}" * guarded
    )


def of_deployment(
    db: Database, settings: Settings, id: str, now: float, services: Sequence[str] | None = None
) -> Document:
    """Its place in each of its services' memory, and what calling it normal forgives."""
    record = deployments.find(db, id)
    services = services or (record.services if record else memory.services_of(db, id))
    if not services:
        raise NotFoundError(f"the deployment {shown(id)} is not in the memory")
    found = _found(db, settings, id, services)
    loaded = traces.load(db, [one.release.digest for one, _ in found if one.release.digest])
    rows, lines = [], []
    for one, held in found:
        trace = loaded.get(one.release.digest or "")
        counts = any(each is one for each in counting(held, _next_start(held, now)))
        rows.append(_row(one, counts, trace, settings))
        whose = f"{one.release.service} " * (len(services) > 1)
        lines += [whose + line for line in (forgiven(trace) if trace and not one.strike else ())]
    guarded = record is not None and record.explanation.get("basis") == "guard"
    measured = [one for one, _ in found if one.release.digest]
    return {
        "deployment_id": id,
        "releases": rows,
        "normal_forgives": lines,
        "normal_label": _forgiveness(lines, measured, guarded),
    }


def forgiven_by(db: Database, settings: Settings, id: str, now: float) -> list[str]:
    """What the labels on a deployment forgive as they stand."""
    services = memory.services_of(db, id)
    rows = of_deployment(db, settings, id, now, services)["releases"] if services else []
    return [line for one in rows for line in one["forgives"]]


def _named(db: Database, settings: Settings, id: str, service: str | None) -> list[Entry]:
    found = _found(db, settings, id, [service] if service else memory.services_of(db, id))
    if not found:
        whose = f" of {shown(service)}" if service else ""
        raise NotFoundError(f"the deployment {shown(id)} is not in the memory{whose}")
    return [one for one, _ in found]


def strike(
    db: Database, settings: Settings, id: str, service: str | None, by: str, reason: str
) -> None:
    """For one of its services, or all. Rollouts that are open keep the memory that they have."""
    if not reason.strip():
        raise InputError("a strike needs a reason, which goes in the audit trail")
    for one in _named(db, settings, id, service):
        strikes.strike(db, one.release.span, one.release.deployment_id, by, reason.strip())


def restore(
    db: Database, settings: Settings, id: str, service: str | None, by: str, reason: str
) -> None:
    for one in _named(db, settings, id, service):
        strikes.restore(db, one.release.span, by, reason.strip())
