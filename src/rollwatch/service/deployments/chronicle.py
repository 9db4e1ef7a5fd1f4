"""What a revision adds to a deployment's timeline, as pure functions."""

from typing import Any, Literal

from rollwatch.service.deployments import events
from rollwatch.service.deployments.events import Asked, Event
from rollwatch.service.deployments.verdicts import Standing, Verdict
from rollwatch.store.deployments import Record, Stance, Told
from rollwatch.store.timeline import Entry

Changes = dict[str, Any]
Said = Standing | Verdict


def _question_in(event: Event) -> Asked | None:
    """Whoever pushes points gets the verdict back."""
    if isinstance(event, events.Pushed):
        return Asked("api", event.by)
    return event if isinstance(event, Asked) else None


def exemption_of(said: Said) -> Literal["observed", "overridden"]:
    """Why a rollback verdict passes."""
    return "overridden" if said.override else "observed"


def _news_for(asked: Asked, record: Record, said: Said) -> Told | None:
    """What the answer tells the deployment's controller, if it has not just been told the same."""
    if asked.origin != record.origin:
        return None
    # Kayenta's canaries are stored closed, and it asks again as an analysis grows.
    if record.state != "open" and record.origin != "kayenta":
        return None
    told: Told | None = asked.hears.get(said.action, said.action)
    if told == "pass" and said.verdict == "rollback":
        told = exemption_of(said)
    # A gate that stays shut does not take a rollback back.
    return None if told == record.told or (told, record.told) == ("wait", "rollback") else told


def stance_of(record: Record, said: Said) -> Stance | None:
    is_open = record.state == "open"
    if record.verdict != "rollback":
        # A replica that has just started counts the deadline anew, which ends no pause.
        paused = said.action == "pause" or (said.action == "wait" and record.stance == "paused")
        return "paused" if paused and is_open else None
    if record.told == "unknown" and not is_open:
        return record.stance
    # A controller that has had its answer may be gone for good, so an override's end is no news.
    if record.told in ("rollback", "observed", "overridden"):
        return record.told
    if said.action == "pass":
        return exemption_of(said)
    return "rollback" if is_open else "missed"


def is_on_record(asked: Asked, record: Record, said: Said) -> bool:
    """Whether an answer can go out with no write."""
    is_announced = record.state != "open" or stance_of(record, said) == record.stance
    return is_announced and _news_for(asked, record, said) is None


def is_eventful(record: Record, changes: Changes, event: Event) -> bool:
    """False for the usual step, which then costs nothing here."""
    moved = changes.get("verdict", record.verdict) != record.verdict or "state" in changes
    return moved or isinstance(event, Asked | events.TimePassed)


def _entries(before: Record, after: Record, event: Event, now: float) -> list[Entry]:
    found = []
    if after.verdict != before.verdict:
        found.append(
            Entry(now, "verdict", None, {"verdict": after.verdict, "reason": after.reason})
        )
    by = event.by.token if isinstance(event, events.Finished) else None
    if before.state == "open" != after.state:
        found.append(Entry(now, "closed", by, {"state": after.state, "outcome": after.outcome}))
    elif after.outcome != before.outcome:
        found.append(Entry(now, "outcome", by, {"outcome": after.outcome}))
    return found


def noted(
    before: Record, after: Record, event: Event, said: Said, now: float
) -> tuple[Changes, list[Entry]]:
    """The further changes to `after`, whose verdict is `said`, and the timeline's entries."""
    changes: Changes = {}
    entries, asked = _entries(before, after, event, now), _question_in(event)
    if asked and (told := _news_for(asked, after, said)):
        changes["told"] = told
        details = {"told": told, "controller": asked.controller}
        entries.append(Entry(now, "told", asked.by.token, details))
    if before.state != "open" and not changes:
        return changes, entries
    if (stance := stance_of(after.changed(changes), said)) != after.stance:
        changes["stance"] = stance
    # The adapters pass everything in observe mode; what other clients do is not known.
    obeyed = stance in ("rollback", "missed") or (stance == "observed" and after.origin == "api")
    if obeyed and not after.acted:
        changes["acted"] = True
    return changes, entries
