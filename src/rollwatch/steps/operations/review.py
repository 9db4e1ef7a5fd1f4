"""A promotion review: whether to ask a person, what to show them, and acting on the answer."""

import time
from dataclasses import dataclass

from rollwatch.errors import ConflictError, StaleError
from rollwatch.registry.brief import brief
from rollwatch.registry.describe import review_markdown
from rollwatch.registry.kinds import Kind
from rollwatch.registry.records import Version
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.steps import news
from rollwatch.steps.operations.tasks import ACTOR, NothingToDo, Refused, longest_silence
from rollwatch.store import questions

UNDECIDED = ("waiting", "superseded")
REMINDER_SHARE, LONGEST_REMINDER_HOURS = 1 / 3, 24


@dataclass(frozen=True)
class Case:
    """One version in one state. An answer holds for that state alone."""

    kind: Kind
    version: int
    champion: int | None
    subject: str
    question: str
    """What the reviewer reads, in Markdown. It is empty when no person is needed."""
    seen: int | None = None
    asker: str | None = None


@dataclass(frozen=True)
class Answer:
    approved: bool
    by: str | None
    """None when nobody answered in time."""
    reason: str = ""


def trained_by(settings: Settings, kind: Kind, run_id: str) -> Version:
    """The version from a run that calls for a review: a challenger, or a first champion."""
    with Registry(settings) as registry:
        made = [version for version in registry.versions(kind) if version.run_id == run_id]
        if not made:
            raise NothingToDo(f"this run registered no {kind}")
        version = made[-1]
        if version.status == "refused":
            raise Refused(f"{version} is refused. {brief(registry, version).text}")
    if version.status not in ("waiting", "champion"):
        raise NothingToDo(f"{version} is {version.status}")
    return version


def _claim(registry: Registry, version: Version, seen: int, asker: str) -> float:
    """Gives the question's deadline."""
    settings, now = registry.settings.orchestration, time.time()
    deadline = now + settings.review_hours * 3600
    silence = longest_silence(settings.review_check_seconds)
    asked = questions.Question(version.kind, version.number, asker, seen, deadline, now)
    if (other := questions.claim(registry.database, asked, now - silence).asker) != asker:
        raise NothingToDo(f"the run {other} is already asking about {version}: answer there")
    return deadline


def open_case(
    settings: Settings, kind: Kind, number: int | None = None, asker: str | None = None
) -> Case:
    """The case for a version, by default the challenger. `asker` names the run that follows it."""
    with Registry(settings) as registry:
        found = registry.challenger(kind) if number is None else registry.find(number, kind)
        if found is None:
            raise NothingToDo(f"no {kind} is waiting for a review")
        version, seen = registry.view(found.number, kind)
        if version.status == "champion":
            subject = f"{version} is the champion"
            return Case(kind, version.number, version.number, subject, "", seen)
        if version.status != "waiting" or version.review is None:
            raise NothingToDo(f"{version} is {version.status}, and needs no review")
        champion = registry.champion(kind)
        against = champion.number if champion else None
        if version.review.champion != against:
            raise ConflictError(
                f"the champion has changed since {version} went through the gates: press Review "
                f"again in the console, or run {version.command('review')}"
            )
        question = ""
        if registry.needs_a_person(version) or not settings.gates.auto_promote:
            deadline = _claim(registry, version, seen, asker) if asker else None
            question = review_markdown(registry, version)
            news.waiting(registry, version, deadline)
    subject = f"Promote {version}" + (f" in place of version {against}?" if champion else "?")
    return Case(kind, version.number, against, subject, question, seen, asker if question else None)


def _why_closed(registry: Registry, case: Case) -> str | None:
    try:
        registry.expect_seen(case.version, case.kind, case.seen)
    except StaleError as error:
        return f"The question is closed: {error}"
    asked = questions.find(registry.database, case.kind, case.version)
    if case.asker and asked and asked.asker != case.asker:
        return f"The question is closed: the run {asked.asker} asks it now"
    return None


def follow_question(settings: Settings, case: Case) -> str | None:
    """Why the question needs no more answer, if so. Else reminds people before it expires."""
    if case.asker is None:
        raise NothingToDo("no question was asked")
    with Registry(settings) as registry:
        asked = questions.find(registry.database, case.kind, case.version)
        if reason := _why_closed(registry, case):
            return reason
        if asked is None:
            return "The question has been answered"
        now, hours = time.time(), settings.orchestration.review_hours
        questions.heard(registry.database, asked, now)
        if 0 < asked.expires_at - now < 3600 * min(hours * REMINDER_SHARE, LONGEST_REMINDER_HOURS):
            news.expiring(registry, registry.find(case.version, case.kind), asked.expires_at)
    return None


def _reject(registry: Registry, version: Version, case: Case, answer: Answer) -> str:
    # Silence must not overrule what someone has meanwhile decided in the console or the shell.
    if version.status == "rejected" or (answer.by is None and version.status not in UNDECIDED):
        return f"{version} was already decided: its status is {version.status}"
    hours = registry.settings.orchestration.review_hours
    silence = f"nobody answered the review within {hours:g} hours"
    why = (answer.reason or "rejected in Airflow") if answer.by else silence
    by = answer.by or ACTOR
    registry.reject(version.number, kind=version.kind, by=by, why=why, seen=case.seen)
    return f"{version} is rejected, and the champion stays: {why}"


def _decide(registry: Registry, case: Case, answer: Answer | None) -> tuple[bool, str]:
    version, by = registry.find(case.version, case.kind), answer and answer.by
    refuses = answer is not None and not answer.approved
    if version.status == "champion" and not refuses and (by or not case.question):
        return True, f"{version} is already the champion"
    if not by and (reason := _why_closed(registry, case)):
        return False, reason
    if answer and refuses:
        return False, _reject(registry, version, case, answer)
    registry.expect_seen(case.version, case.kind, case.seen)
    if version.status not in UNDECIDED:
        raise ConflictError(f"{version} was {version.status} while its review was open")
    if answer is None and case.question:
        raise ConflictError(f"{version} needs a person's answer, and its review has none")
    why = (answer.reason or "approved in Airflow") if answer else "it passed every gate"
    registry.promote(
        case.version,
        kind=case.kind,
        against=case.champion,
        by=by or ACTOR,
        why=why,
        automatic=answer is None,
        seen=case.seen,
    )
    return True, f"{version} is now the champion: {why}"


def decide(settings: Settings, case: Case, answer: Answer | None) -> tuple[bool, str]:
    """Promotes or rejects. Gives whether the version now should serve, and a sentence.

    Without an answer, only what may be promoted automatically is. It is safe to repeat.
    """
    with Registry(settings) as registry:
        try:
            return _decide(registry, case, answer)
        finally:
            if case.asker:
                questions.close(registry.database, case.kind, case.version, case.asker)
