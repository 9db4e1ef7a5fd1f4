"""What is happening to a release, and what to do next, for someone who was just paged.

The page, the messages, the API and the commands all have these sentences from `situation_of`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import sqlalchemy as sa

from rollwatch.core.agreement import Agreement
from rollwatch.core.outcomes import failure_in
from rollwatch.core.time import minute
from rollwatch.service.deployments.chronicle import exemption_of
from rollwatch.service.deployments.verdicts import Answer, Verdict
from rollwatch.store import overrides, timeline
from rollwatch.store.deployments import PASSES, SAMPLE, Record, Stance
from rollwatch.store.overrides import Override
from rollwatch.store.timeline import Entry

CONTROLLERS = {
    "argo": "Argo Rollouts",
    "flagger": "Flagger",
    "kayenta": "Spinnaker",
    "watch": "your CI job",
    "api": "your pipeline",
}
ORDERS = {
    **dict.fromkeys(PASSES, "carry on"),
    "wait": "wait",
    "pause": "pause for a person",
    "rollback": "roll this release back",
}
EXEMPTIONS = {"observed": "only observed", "overridden": "shipped anyway"}


class Situation(Answer):
    now: str
    """What is happening, and what its controller was told."""
    notes: list[str] = []
    """What bears on that: its mode, an override, a label."""
    next: str
    """What to do."""
    command: str = ""
    """A command that does it."""


FAILED_LATE = Situation(
    now="Harm was found after this rollout had finished. rollwatch has rolled nothing back.",
    next="If the evidence holds, roll it back or fix it. Then say whether it was faulty.",
)


@dataclass(frozen=True)
class Story:
    """All that is on record of a deployment at one moment."""

    record: Record
    said: Verdict
    entries: Sequence[Entry]
    override: Override | None
    needs_retry: bool
    forgiven: Sequence[str] = ()
    """What a normal label on an overridden attempt forgives in later ones."""
    failed_late: bool = False
    labelled: Agreement = "unlabelled"

    @classmethod
    def read(cls, connection: sa.Connection, record: Record, said: Verdict, now: float) -> Self:
        entries = timeline.read(connection, record.id, now)
        override = overrides.in_force(connection, record, now)
        return cls(record, said, entries, override, overrides.needs_retry(connection, record))

    @property
    def is_open(self) -> bool:
        return self.record.state == "open"

    @property
    def has_failed(self) -> bool:
        return failure_in(self.record.outcome or "") is not None

    @property
    def stance(self) -> Stance | None:
        """What comes of a rollback verdict. While it is open, that is by how things stand now."""
        if self.said.verdict != "rollback":
            return None
        if not self.is_open:
            return self.record.stance
        stops = "rollback" in (self.record.told, self.said.action)
        return "rollback" if stops else exemption_of(self.said)

    @property
    def controller(self) -> str:
        told = timeline.last(self.entries, "told")
        return CONTROLLERS[told.details["controller"] if told else self.record.origin]

    @property
    def retry_id(self) -> str | None:
        """The later rollout to which its override has gone."""
        taken = self.override.retry_id if self.override else None
        return None if taken == self.record.id else taken

    @property
    def retry_passes(self) -> bool:
        """By the same facts that `overrides.inherit` will go by."""
        if self.override is None:
            return False
        awaited = self.override.retry_place is not None and self.needs_retry
        return overrides.keeps_revision(self.record) or awaited

    @property
    def can_be_shipped(self) -> bool:
        """Whether an override, or another one, would change anything."""
        if self.record.origin == SAMPLE:
            return False
        if self.override:
            return self.needs_retry and not (self.is_open or self.retry_passes or self.retry_id)
        is_held = self.said.verdict == "waiting" and (self.is_open or self.record.told == "wait")
        return self.said.verdict == "rollback" or is_held


def _last_to_do(labelled: Agreement) -> str:
    if labelled in ("normal", "faulty"):
        return f"Nothing. It is labelled {labelled}."
    return "Say whether it was faulty, so that the judge learns."


def of_replay(verdict: str, labelled: Agreement) -> Situation:
    would = {"rollback": "rolled it back", "healthy": "passed it"}.get(verdict, "kept it waiting")
    now = f"This is a replay, which affects no release. It would have {would}."
    return Situation(now=now, next=_last_to_do(labelled))


def order_of(told: str, controller: str) -> str:
    """What an answer asks of a controller."""
    if (told, controller) == ("wait", "kayenta"):
        return "hold or fail the canary, by its own thresholds"
    return ORDERS[told]


def why_observed(services: Sequence[str]) -> str:
    named = f"{', '.join(services)} {'are' if services[1:] else 'is'} not enforced"
    return f"{named}, and a rollout is enforced only if all of its services are"


def _last_and_next_order(story: Story) -> str:
    """What the controller has been told, and will be if that is something else."""
    told, order = timeline.last(story.entries, "told"), ORDERS[story.said.action]
    if told is None:
        return f"rollwatch will tell {story.controller} to {order} when it next asks."
    past = order_of(**told.details)
    said = f"rollwatch told {story.controller} to {past} at {minute(told.at)}"
    if story.is_open and past != order:
        return f"{said}, and will tell it to {order} when it next asks."
    return f"{said}."


def _after_rollback(story: Story) -> str:
    stance, record = story.stance, story.record
    if record.told == "rollback":
        ignored = " It has finished as succeeded all the same." * (record.outcome == "succeeded")
        return _last_and_next_order(story) + ignored
    if record.told == "unknown" and not story.is_open:
        upgraded = timeline.last(story.entries, "upgraded")
        mode = upgraded and upgraded.details["mode"]
        return (
            f"Its verdict was rollback{f', in {mode} mode' if mode else ''}. "
            f"What {story.controller} was told was not yet recorded then."
        )
    stop = timeline.last(story.entries, "told", told="rollback")
    if stance in EXEMPTIONS and stop:
        return (
            f"After rollwatch had told {story.controller} to roll it back at {minute(stop.at)}, "
            f"this release was {EXEMPTIONS[stance]}. {_last_and_next_order(story)}"
        )
    if stance in EXEMPTIONS and not story.is_open:
        failed = f" It finished as {record.outcome} all the same." if story.has_failed else ""
        return f"It would have been rolled back, but it was {EXEMPTIONS[stance]}.{failed}"
    if stance in EXEMPTIONS:
        passed = f"It should be rolled back, but it is {EXEMPTIONS[stance]}"
        if record.told in PASSES:
            return f"{passed}, so it goes on."
        return f"{passed}. {_last_and_next_order(story)}"
    if story.is_open:
        return f"It should be rolled back. {_last_and_next_order(story)}"
    unheard = f"{story.controller} was told {'again ' if stop else ''}to roll it back"
    return f"It should have been rolled back, but it {record.state} before {unheard}."


def _now(story: Story) -> str:
    record, said = story.record, story.said
    if said.verdict == "rollback":
        return _after_rollback(story)
    if not story.is_open:
        ended = "with no harm found" if said.verdict == "healthy" else "without a verdict"
        held = f" {_last_and_next_order(story)}" if record.told in ("wait", "pause") else ""
        return f"This release has {said.state} {ended}.{held}"
    if said.verdict == "healthy":
        finding = "No harm has been found" + ", with warnings" * bool(said.warnings)
    else:
        finding = "It has waited past its deadline" if said.overdue else "There is no verdict yet"
    if said.action == "pass" and record.told in PASSES:
        return f"{finding}, and the rollout goes on."
    return f"{finding}. {_last_and_next_order(story)}"


def _notes(story: Story) -> list[str]:
    notes = []
    setting = timeline.last(story.entries, "opened", "mode")
    if setting and (observed := setting.details.get("observed")):
        tense = "is" if story.is_open else "was"
        notes.append(f"It {tense} only observed: {why_observed(observed)}.")
    if given := timeline.last(story.entries, "override"):
        ending = timeline.last(story.entries, "override", "override_ended", "override_expired")
        said, reason = f"{given.by} said to ship this revision anyway", given.details["reason"]
        if ending is given or ending is None:
            notes.append(f"{said}, until {minute(given.details['until'])}: “{reason}”")
        else:
            how = f"{ending.by} ended that" if ending.by else "That expired"
            notes.append(f"{said}: “{reason}”. {how} at {minute(ending.at)}.")
    if story.forgiven:
        notes.append(
            f"A normal label still forgives {'; '.join(story.forgiven)}. While it stands, a later "
            "rollout is not stopped for the same, with or without an override."
        )
    return notes


def _argo(record: Record, verb: str) -> str:
    if record.origin != "argo" or "namespace" not in record.scope:
        return ""
    place = f"{record.scope['workload']} -n {record.scope['namespace']}"
    return f"kubectl argo rollouts {verb} {place}"


def _what_passes(record: Record) -> str:
    if record.origin == "kayenta":
        return "every canary of this config"
    if overrides.keeps_revision(record):
        return "every attempt at this revision"
    commit = f" at commit {record.metadata['commit']}" if "commit" in record.metadata else ""
    return f"the next rollout of {', '.join(record.services)}{commit}, and only that,"


def _when_overridden(story: Story, override: Override) -> tuple[str, str]:
    record = story.record
    watch = "Nothing stops it now, so watch its checks yourself."
    if not story.needs_retry:
        return watch if story.is_open else _last_to_do(story.labelled), ""
    if not story.retry_passes:
        if story.retry_id:
            return f"Follow its retry, {story.retry_id}, which the override covers.", ""
        uncovered = "The override covers no further attempt, so ship it anyway again to retry it."
        return watch if story.is_open else uncovered, ""
    promise = f"{_what_passes(record)} passes until {minute(override.expires_at)}."
    if record.told == "rollback" or story.has_failed:
        return f"Retry it: {promise}", _argo(record, "retry rollout")
    # Its controller may have given up, or gone on, without saying so.
    retry = f"If it has stopped, retry it: {promise}"
    return f"{watch} {retry}" if story.is_open else retry, ""


def _while_waiting(said: Verdict, source: str) -> str:
    if said.suspect:
        culprit = said.suspect["deployment_id"] or said.suspect["service"]
        return f"Look at {culprit} first. This release is judged afresh when that clears."
    if said.outage:
        return f"Restore {source.title()}. Judging goes on by itself, and no deadline runs."
    if any(one.get("asks") for one in said.checks):
        return "Say which way the metric is bad. You are asked only once."
    if said.overdue:
        return "Mend what is missing, or ship it anyway, or abort the rollout."
    return "Nothing yet. Its reason says what it is waiting for."


def _next(story: Story) -> tuple[str, str]:
    record, said, stance = story.record, story.said, story.stance
    if story.override:
        return _when_overridden(story, story.override)
    if stance == "rollback" and record.outcome != "succeeded":
        return "If the evidence holds, fix the release. If not, ship it anyway and retry.", ""
    if said.verdict == "rollback" and story.is_open:
        return "If the evidence holds, roll it back yourself.", _argo(record, "abort")
    if stance in ("missed", "rollback") and not story.has_failed:
        return "If it is still deployed and the evidence holds, roll it back yourself.", ""
    if not story.is_open:
        return _last_to_do(story.labelled), ""
    if said.verdict == "waiting":
        return _while_waiting(said, record.source), ""
    return "Read the warnings: they stop nothing." if said.warnings else "Nothing.", ""


def situation_of(story: Story) -> Situation:
    if story.record.origin == SAMPLE:
        now = "This is a made-up sample: a canary that fails 6 % of its requests."
        return Situation(now=now, next="Read its checks and charts, then connect a real rollout.")
    if story.failed_late:
        return FAILED_LATE.model_copy(update={"notes": _notes(story)})
    advice, command = _next(story)
    return Situation(now=_now(story), notes=_notes(story), next=advice, command=command)
