"""A deployment's life, as pure functions of its record, an event and a clock.

It goes from `open` to `finished` or `expired`, and never back. While it is open, its verdict moves
between `waiting` and `healthy` until it is `rollback`, which is final.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, assert_never

from rollwatch.errors import ConflictError, QueryError, RollwatchError
from rollwatch.service.deployments import events
from rollwatch.service.deployments.clock import Clock, usual_patience
from rollwatch.service.deployments.events import Event
from rollwatch.store.deployments import Record

Changes = dict[str, Any]
ONLY_GROWS = ("steps", "end")


class Judgement(NamedTuple):
    """What the judge makes of all points, those of the event included."""

    said: Mapping[str, Any]
    """The fields of a record that hold a verdict."""
    has_news: bool = False
    """Whether the event brought a point that was not known."""
    shows_life: bool = False
    """Whether one of those is a value of the new pods."""


def _trouble(fault: RollwatchError | None) -> Changes:
    return {"outage": fault and str(fault), "bad_query": isinstance(fault, QueryError)}


def _heard(record: Record, fault: RollwatchError | None, clock: Clock) -> Changes:
    """The source has answered, if only to refuse a query. After a silence, deadlines start anew."""
    missed = clock.now - (record.polled_at or 0) > usual_patience(record.step_seconds)
    was_down = record.outage is not None and not record.bad_query
    resumed = {"resumed_at": clock.now} if missed or was_down else {}
    return {**_trouble(fault), "polled_at": clock.now, **resumed}


def facts(record: Record, event: Event, clock: Clock) -> Changes | None:
    """What an event changes before the points are judged. None if it calls for no judging."""
    if isinstance(event, events.Pushed):
        if record.state != "open":
            raise ConflictError(
                f"deployment {record.id!r} has {record.state}, and takes no points. "
                "Those of the hours after a release go to /v1/services/{service}/observations"
            )
        if record.source != "push":
            raise ConflictError(
                f"deployment {record.id!r} gets its points from {record.source.title()}. "
                "To send them yourself, open it with a history, even an empty one"
            )
    match event if record.state == "open" else None:
        case events.Pushed() | events.Reconsidered():
            return {}
        case events.Polled(history=history, fault=fault):
            read = {} if history is None else {"has_history": True, "history_read_at": clock.now}
            return _heard(record, fault, clock) | read
        case events.NeighboursRead(surroundings=read):
            return {"surroundings": {**(record.surroundings or {}), **read}}
        case events.Finished(outcome=outcome):
            return {"state": "finished", "outcome": outcome}
    return None


def judged(record: Record, judgement: Judgement, clock: Clock) -> Changes:
    said = dict(judgement.said)
    if record.verdict == "rollback":
        said = {key: said[key] for key in ONLY_GROWS} | {"score": max(said["score"], record.score)}
    if judgement.shows_life:
        said["last_point_at"] = clock.now
    if judgement.has_news and record.source == "push":
        said["touched_at"] = clock.now
    return said | _waiting(record, said, clock)


def _waiting(record: Record, changes: Changes, clock: Clock) -> Changes:
    # A wait for a gap to fill ends by itself, and says nothing against the release.
    awaits_gap = "awaits_gap" in changes.get("explanation", ())
    if changes.get("verdict", record.verdict) != "waiting" or awaits_gap:
        return {"waiting_since": None}
    return {"waiting_since": record.waiting_since or min(clock.now, clock.stale_at(record))}


def _last_word(record: Record, clock: Clock) -> Changes:
    verdict, reason = clock.standing(record.changed({"state": "open"}))
    return {"verdict": verdict, "reason": reason, "closed_at": clock.now}


def _late_outcome(record: Record, outcome: str | None) -> Changes:
    """An outcome may still be added, but not changed."""
    if outcome in (None, record.outcome):
        return {}
    if record.outcome is not None:
        raise ConflictError(f"deployment {record.id!r} has finished as {record.outcome!r}")
    # The next ingest takes it in again, unless its points have been pruned.
    again = {} if record.pruned_at else {"ingested_at": None}
    return {"state": "finished", "outcome": outcome, **again}


def _poll_failed(record: Record, event: events.PollFailed, clock: Clock) -> Changes:
    if event.asked_at < (record.polled_at or 0):
        return {}
    if isinstance(event.fault, QueryError):
        return _heard(record, event.fault, clock)
    return {} if record.outage == str(event.fault) else _trouble(event.fault)


def _deadline(record: Record, clock: Clock) -> Changes:
    # A dependency's fault must not roll this rollout back by way of the deadline.
    if not (clock.settings.on_deadline == "rollback" and clock.is_overdue(record)):
        return {}
    if "suspect" in record.explanation:
        return {}
    return {
        "verdict": "rollback",
        "reason": clock.past_deadline(clock.standing(record)[1]),
        "decided_at": record.end,
        "lagging": False,
        "explanation": {**record.explanation, "cause": "deadline"},
    }


def _expiry(record: Record, clock: Clock) -> Changes:
    changes = _last_word(record, clock) | {"state": "expired"}
    nobody = {"verdict": "waiting", "reason": "It expired: nobody finished it."}
    return changes if record.verdict == "rollback" else changes | nobody


def transition(record: Record, event: Event, judgement: Judgement | None, clock: Clock) -> Changes:
    """The changes that make the next record. `judgement` is given if `facts` called for one."""
    changes = facts(record, event, clock) or {}
    if record.state != "open":
        return _late_outcome(record, event.outcome) if isinstance(event, events.Finished) else {}
    if judgement is not None:
        moved = judgement.said.get("model_version", record.model_version) != record.model_version
        caught_up = record.lagging and not judgement.said.get("lagging")
        if changes or judgement.has_news or moved or caught_up:
            changes = judged(record, judgement, clock) | changes
    match event:
        case events.Pushed() | events.Polled() | events.NeighboursRead() | events.Reconsidered():
            pass
        case events.Asked():
            pass
        case events.TimePassed():
            return _deadline(record, clock)
        case events.PollFailed():
            changes = _poll_failed(record, event, clock)
        case events.Finished():
            changes |= _last_word(record.changed(changes), clock)
        case events.Abandoned():
            return _expiry(record, clock) if record.touched_at <= event.touched_at else {}
        case _:
            assert_never(event)
    return changes
