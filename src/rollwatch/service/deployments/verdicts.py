"""The verdict that clients get: the judge's, with the clock, the mode and overrides applied."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict

from rollwatch.core import expected, links
from rollwatch.core.time import iso
from rollwatch.decision.assessment import Cause
from rollwatch.decision.blame.ruling import Suspect
from rollwatch.decision.checks import Check, Culprit, Notice, warnings_in
from rollwatch.decision.decide import Basis
from rollwatch.service.deployments.clock import Clock
from rollwatch.store.deployments import Record, State, VerdictName
from rollwatch.store.late_faults import Began
from rollwatch.store.modes import Mode

Action = Literal["pass", "wait", "pause", "rollback"]
LAPSED, REFUSED = "lapsed_expected_change", "refused_expected_change"
"""Their keys in a record's scope."""


class Answer(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, allow_inf_nan=False)


class SeriesEvidence(Answer):
    """One series behind a verdict or an alarm."""

    service: str
    metric: str
    share: float
    """Its share of the score, from 0 to 1."""
    usual_low: float | None
    usual_high: float | None
    observed: float | None
    since: str | None
    direction: str
    text: str
    unit: str | None = None
    """Of the three values, where it is known."""


class LogSample(Answer):
    """One line of a kind of error, with likely secrets masked."""

    service: str
    metric: str
    line: str


class Overruled(Answer):
    """A person's word that a revision ships, whatever the verdict."""

    deployment_id: str
    """The attempt on which it was given."""
    by: str
    reason: str
    at: str
    expires_at: str
    ended_by: str | None

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> Self:
        return cls(**{**stored, "at": iso(stored["at"]), "expires_at": iso(stored["expires_at"])})


class Authors(Answer):
    """The names of the tokens that wrote to a deployment."""

    opened: str | None
    fed: list[str]
    finished: str | None


class ExpectedChange(Answer):
    """What the judge was told to tolerate in this release."""

    text: str
    by: str | None
    """The token that asked."""


class Link(Answer):
    """A page elsewhere that helps to check a verdict."""

    kind: Literal["query", "logs", "commit"]
    text: str
    url: str
    service: str
    metric: str | None = None
    """The series that a query is of."""


class LateAlarm(Answer):
    """Harm that was found after the rollout."""

    start: str
    end: str
    since: str
    """When the change was first seen."""
    began: Began
    """Whether the change began before the release, with it, or some time after it."""
    explanation: str
    evidence: list[SeriesEvidence]
    marked_false: bool


class AfterRelease(Answer):
    """One service in the hours after a rollout. It never changes the verdict or the action."""

    service: str
    status: Literal["waiting", "normal", "alarm"]
    """`waiting` if nothing is being judged, and `alarm` once there has been one."""
    reason: str
    watching: bool
    until: str
    """When the watch ends, unless the next release comes first."""
    detector_version: str | None
    """`built-in` where no champion applies. Null until a step has been judged."""
    alarms: list[LateAlarm]


class Verdict(Answer):
    """What rollwatch says of a deployment."""

    deployment_id: str
    verdict: VerdictName
    score: float
    """The highest so far."""
    threshold: float
    steps: int
    model_version: str | None
    """Null when the built-in judge decides."""
    reason: str
    evidence: list[SeriesEvidence]
    """The series behind a rollback, or those that have vanished; strongest first."""
    slices: list[Culprit]
    """The routes, queues, pods or logged errors in which a rollback's harm lies, worst first."""
    checks: list[Check]
    """A line for every series, whatever the verdict."""
    warnings: list[Notice]
    """Changes that are real, and stop nothing."""
    log_samples: list[LogSample]
    """A line for each kind of logged error that is at fault or warned of, those at fault first."""
    cause: Cause | Literal["deadline"] | None
    """What was seen in a rollback, or `model` where only a model saw it."""
    basis: Basis | None
    """What the judge's verdict rests on: a guard, the score, readiness or blame."""
    rule: str
    """A short condition that sets the bad steps apart."""
    explanation: str
    """The evidence in a sentence."""
    judged_by: Literal["model", "rule"]
    decided_at: str | None
    """The step at which it was rolled back."""
    state: State
    mode: Mode
    action: Action
    """What a controller should do, given the mode, the deadline and any override."""
    overdue: bool
    """Whether `waiting` has passed its deadline."""
    outage: bool
    """Whether the metrics source cannot be read."""
    suspect: Suspect | None
    """The likelier culprit, while a failing dependency holds the verdict at `waiting`."""
    override: Overruled | None
    """The override that is in force."""
    link: str | None
    """Its page in the console, if `service.public_url` is set."""
    links: list[Link]
    """The query of each series at fault or warned of, then the logs and the commit."""
    expected_change: ExpectedChange | None
    written_by: Authors
    after_release: list[AfterRelease]
    """The watch on each of its services, once it has finished and stayed."""


class Brief(NamedTuple):
    """What a controller needs of a verdict."""

    deployment_id: str
    verdict: VerdictName
    action: Action
    steps: int
    score: float
    reason: str


class Standing(NamedTuple):
    """What the clock, the mode and an override make of a record at one moment."""

    verdict: VerdictName
    reason: str
    action: Action
    mode: Mode
    overdue: bool
    override: Mapping[str, Any] | None


class SettingsState(Answer):
    """How this replica stands to its settings file."""

    problem: str | None = None
    """Why the file cannot be used. The settings that were in force stay so."""
    needs_restart: list[str] = []
    """Changed settings that are not in force yet."""
    reloads: int = 0
    """How often changes were taken up."""


def _warnings(record: Record, checks: list[Check]) -> list[Notice]:
    found = warnings_in(checks, record.explanation.get("notices", ()))
    if lapsed := record.scope.get(LAPSED):
        text = f"the expected change {lapsed!r} was for an earlier release, and no longer applies"
        found.append({"service": "", "metric": "", "text": text})
    if refused := record.scope.get(REFUSED):
        text = f"the expected change does not apply: {refused}"
        found.append({"service": "", "metric": "", "text": text})
    return found


def standing(record: Record, mode: Mode, clock: Clock) -> Standing:
    (verdict, reason), overdue = clock.standing(record), clock.is_overdue(record)
    settings, override = clock.settings, record.override if record.overridden(clock.now) else None
    action: Action
    if mode == "observe" or verdict == "healthy" or override:
        action = "pass"
    elif verdict == "rollback":
        action = "rollback"
    elif overdue:
        # What a dependency explains is neither passed nor rolled back on that ground.
        action = "pause" if "suspect" in record.explanation else settings.on_deadline
    else:
        action = "wait" if record.state == "open" else "pause"
    if overdue:
        reason = clock.past_deadline(reason)
    return Standing(verdict, reason, action, mode, overdue, override)


def present(record: Record, mode: Mode, clock: Clock) -> Verdict:
    verdict, reason, action, _, overdue, override = standing(record, mode, clock)
    settings, asked = clock.settings, record.metadata.get(expected.KEY)
    checks = record.explanation.get("checks", [])
    said = Verdict(
        deployment_id=record.id,
        verdict=verdict,
        score=record.score,
        threshold=record.threshold,
        steps=record.steps,
        model_version=record.model_version,
        reason=reason,
        evidence=record.explanation.get("evidence", []),
        slices=record.explanation.get("slices", []),
        checks=[],
        warnings=_warnings(record, checks),
        log_samples=record.explanation.get("log_samples", []),
        cause=record.explanation.get("cause"),
        basis=record.explanation.get("basis"),
        rule=record.explanation.get("rule", ""),
        explanation=record.explanation.get("sentence", ""),
        judged_by="rule" if record.model_version is None else "model",
        decided_at=None if record.decided_at is None else iso(record.decided_at),
        state=record.state,
        mode=mode,
        action=action,
        overdue=overdue,
        outage=record.in_outage,
        suspect=record.explanation.get("suspect"),
        override=Overruled.of(override) if override else None,
        link=settings.public_url
        and links.public(settings.public_url, links.deployment_path(record.id)),
        links=[],
        after_release=[],
        expected_change=ExpectedChange(text=str(asked), by=record.opened_by) if asked else None,
        written_by=Authors(
            opened=record.opened_by, fed=list(record.fed_by or ()), finished=record.finished_by
        ),
    )
    # They are the judge's own, and validating them would cost more than building them did.
    said.checks = checks
    return said
