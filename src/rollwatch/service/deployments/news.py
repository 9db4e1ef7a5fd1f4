"""What people are told of a deployment."""

import json

from rollwatch.core import links
from rollwatch.notifications.forms import chat_text
from rollwatch.notifications.messages import Message
from rollwatch.service.deployments.verdicts import Verdict
from rollwatch.store.deployments import Record

QUERIES_SHOWN = 3


def _elsewhere(verdict: Verdict) -> tuple[dict[str, str], ...]:
    queries = [one for one in verdict.links if one.kind == "query"]
    shown = queries[:QUERIES_SHOWN] + [one for one in verdict.links if one.kind != "query"]
    return tuple(one.model_dump(include={"kind", "text", "url"}) for one in shown)


def _cause(verdict: Verdict) -> str:
    failed = {(one["service"], one["metric"]) for one in verdict.checks if one["result"] == "fail"}
    lines = [one.line for one in verdict.log_samples if (one.service, one.metric) in failed]
    quoted = f" One such line: “{lines[0]}”" if lines else ""
    return (verdict.explanation or verdict.reason) + quoted


def announcement(record: Record, verdict: Verdict) -> str:
    """The body for `service.webhook`. Chat services show `text`."""
    cause = _cause(verdict)
    text = chat_text(f"rollwatch says roll back {record.id} ({verdict.mode} mode): {cause}")
    about = {"event": "rollback", "text": text, "services": record.services}
    return json.dumps(about | verdict.model_dump(mode="json"), allow_nan=False)


def rolled_back(record: Record, verdict: Verdict) -> Message:
    services = ", ".join(record.services)
    title = f"Roll back {services}: {record.id}"
    advice = "If this is wrong, you can ship it anyway from its page."
    if verdict.mode == "observe":
        title = f"Would roll back {services}: {record.id}"
        advice = "It is only observed, so the rollout goes on."
    text = f"{_cause(verdict)} {advice}"
    key, page = f"{record.id}/{record.opened_at:.0f}", links.deployment_path(record.id)
    return Message(
        "rollback", key, title, text, page, tuple(record.services), elsewhere=_elsewhere(verdict)
    )


def paused(record: Record, verdict: Verdict) -> Message:
    """Once for each deployment."""
    title = f"Paused {', '.join(record.services)}: {record.id}"
    text = f"{verdict.reason} A person has to decide."
    key, page = f"{record.id}/{record.opened_at:.0f}", links.deployment_path(record.id)
    return Message(
        "pause", key, title, text, page, tuple(record.services), elsewhere=_elsewhere(verdict)
    )
