"""A deployment's situation and its timeline in words, as its page and the API give them."""

import time
from dataclasses import replace
from typing import assert_never

from rollwatch.admin import memory
from rollwatch.core.agreement import agreement
from rollwatch.core.records import SCORE_NAMES
from rollwatch.core.time import iso, minute
from rollwatch.service.deployments.situation import (
    CONTROLLERS,
    EXEMPTIONS,
    Situation,
    Story,
    order_of,
    situation_of,
    why_observed,
)
from rollwatch.service.deployments.verdicts import Answer, Verdict
from rollwatch.settings import Settings
from rollwatch.store import feedback, late_faults, timeline
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record
from rollwatch.store.timeline import Entry, Kind


class TimelineEvent(Answer):
    at: str
    kind: Kind
    by: str | None
    """The person or token. Null for rollwatch itself, and for a client with no token."""
    text: str
    details: dict[str, object]
    """The same for programs, such as the `verdict`, the `mode` or what was `told`."""


class Timeline(Answer):
    deployment_id: str
    situation: Situation
    events: list[TimelineEvent]
    """Oldest first."""


def story_of(db: Database, settings: Settings, record: Record, said: Verdict) -> Story:
    now = time.time()
    with db.read() as connection:
        story = Story.read(connection, record, said, now)
    if given := timeline.last(story.entries, "override"):
        story = replace(story, forgiven=memory.forgiven_by(db, settings, given.details["on"], now))
    labelled = agreement(one.score for one in feedback.labels(db, record.id))
    late = any(one.counts for one in late_faults.find(db, deployment_id=record.id))
    return replace(story, labelled=labelled, failed_late=late and labelled != "normal")


def _mode(entry: Entry) -> str:
    observed = entry.details["observed"]
    return f"{entry.details['mode']} mode" + (f", as {why_observed(observed)}" if observed else "")


def in_words(entry: Entry, id: str) -> str:
    details = entry.details
    match entry.kind:
        case "opened":
            return f"Opened in {_mode(entry)}." if details else "Opened."
        case "mode":
            return f"Now in {_mode(entry)}" + (f": “{why}”" if (why := details["reason"]) else ".")
        case "verdict":
            return f"The verdict is {details['verdict']}. {details['reason']}"
        case "told":
            why = (
                f", as it is {EXEMPTIONS[told]}" if (told := details["told"]) in EXEMPTIONS else ""
            )
            return f"Told {CONTROLLERS[details['controller']]} to {order_of(**details)}{why}."
        case "override":
            where = f" on {details['on']}" * (details["on"] != id)
            return f"Shipped anyway{where}, until {minute(details['until'])}: “{details['reason']}”"
        case "override_ended":
            return "The override was ended."
        case "override_expired":
            return "The override expired."
        case "closed":
            outcome = details["outcome"]
            return details["state"].title() + (f" as {outcome}." if outcome else ".")
        case "outcome":
            return f"Its outcome is {details['outcome']}."
        case "label":
            whose = f" of {details['labeler']}" * (details["labeler"] != entry.by)
            if details["score"] is None:
                return f"The label{whose} was taken back."
            return f"The label{whose} is: {SCORE_NAMES[details['score']].lower()}."
        case "upgraded":
            return "rollwatch was upgraded. Earlier verdicts, modes and answers were not recorded."
        case _:
            assert_never(entry.kind)


def timeline_of(story: Story) -> Timeline:
    id = story.record.id
    events = [
        TimelineEvent(
            at=iso(one.at),
            kind=one.kind,
            by=one.by,
            text=in_words(one, id),
            details=dict(one.details),
        )
        for one in story.entries
    ]
    return Timeline(deployment_id=id, situation=situation_of(story), events=events)
