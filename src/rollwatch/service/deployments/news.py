"""What people are told of a deployment: a message each time its stance changes."""

import json
import time

import sqlalchemy as sa

from rollwatch.core import links
from rollwatch.core.wording import some_of
from rollwatch.notifications import messages
from rollwatch.notifications.delivery import ROLLBACK_WEBHOOK
from rollwatch.notifications.forms import chat_text
from rollwatch.notifications.messages import Message
from rollwatch.service.deployments.situation import Story, situation_of
from rollwatch.service.deployments.verdicts import Verdict
from rollwatch.settings import Settings
from rollwatch.store import outbox
from rollwatch.store.database import Database
from rollwatch.store.deployments import SAMPLE, Record, Stance

QUERIES_SHOWN, SLICES_SHOWN = 3, 2
LEADS: dict[Stance | None, str] = {
    "rollback": "Roll back",
    "observed": "Would roll back",
    "overridden": "Shipped anyway",
    "missed": "Too late to stop",
    "paused": "Paused",
    None: "No longer paused",
}


def _elsewhere(verdict: Verdict) -> tuple[dict[str, str], ...]:
    queries = [one for one in verdict.links if one.kind == "query"]
    shown = queries[:QUERIES_SHOWN] + [one for one in verdict.links if one.kind != "query"]
    return tuple(one.model_dump(include={"kind", "text", "url"}) for one in shown)


def _title(record: Record, verdict: Verdict) -> str:
    parts = [one for one in verdict.slices if one["dimension"] != "message"]
    named = some_of([f"{one['dimension']} {one['value']}" for one in parts], SLICES_SHOWN)
    where = f" ({named})" if parts else ""
    return f"{LEADS[record.stance]} {', '.join(record.services)}{where}: {record.id}"


def _text(story: Story) -> str:
    """The longest parts come last, where a text may be cut."""
    said, situation = story.said, situation_of(story)
    cause = (said.verdict == "rollback" and said.explanation) or said.reason
    failed = {(one["service"], one["metric"]) for one in said.checks if one["result"] == "fail"}
    lines = [one.line for one in said.log_samples if (one.service, one.metric) in failed]
    quoted = [f"One such line: “{line}”" for line in lines[:1]]
    return " ".join(
        [cause, situation.now, f"What to do: {situation.next}", *situation.notes, *quoted]
    )


def _message(before: Record, story: Story) -> Message:
    record = story.record
    is_known = before.stance not in (None, "paused", "overridden")
    return Message(
        "rollback" if record.verdict == "rollback" else "pause",
        f"{record.id}/{record.opened_at:.0f}/{record.revision}",
        _title(record, story.said),
        _text(story),
        links.deployment_path(record.id),
        tuple(record.services),
        elsewhere=_elsewhere(story.said),
        is_update=record.stance in (None, "overridden")
        or (is_known and record.stance != "rollback"),
    )


def _whole_verdict(message: Message, said: Verdict) -> str:
    """The body for `service.webhook`. Chat services show `text`."""
    text = chat_text(f"{message.title}. {message.text}")
    about = {"event": "rollback", "text": text, "services": message.services}
    return json.dumps(about | said.model_dump(mode="json"), allow_nan=False)


def announce(
    db: Database,
    connection: sa.Connection,
    settings: Settings,
    before: Record,
    record: Record,
    said: Verdict,
) -> None:
    """In the transaction that stores `record`, whose stance is not that of `before`."""
    has_webhook = settings.service.webhook.url is not None
    if record.origin == SAMPLE or not (settings.notifications.receivers or has_webhook):
        return
    now = time.time()
    message = _message(before, Story.read(connection, record, said, now))
    # Whoever overrode an earlier attempt has heard already.
    if (before.stance, record.stance) != (None, "overridden"):
        messages.queue(db, connection, message, settings)
    is_new = record.verdict == "rollback" and before.stance in (None, "paused")
    if has_webhook and (is_new or record.stance == "rollback"):
        body = _whole_verdict(message, said)
        outbox.queue(db, connection, ROLLBACK_WEBHOOK, message.key, body, now)
