"""A promotion review: whether to ask a person, what to show them, and acting on the answer."""

import time
from dataclasses import dataclass

from rollwatch.core.progress import log
from rollwatch.errors import ConflictError, StaleError, UnavailableError
from rollwatch.registry.brief import refusal
from rollwatch.registry.describe import review_markdown
from rollwatch.registry.kinds import Kind
from rollwatch.registry.records import Version
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.steps import news
from rollwatch.steps.operations.tasks import (
    ACTOR,
    NOT_RETRIED,
    NothingToDo,
    Refused,
    longest_silence,
)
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
            raise Refused(refusal(registry, version))
    if version.status not in ("waiting", "champion"):
        raise NothingToDo(f"{version} is {version.status}")
    return version


def _reviewed_again(registry: Registry, version: Version) -> None:
    from rollwatch.registry.review import review

    if (reviewed := review(registry, version, by=ACTOR)).status == "refused":
        news.refused(registry, reviewed)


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
    """The case for the challenger or, with none, for version `number`. `asker` names its run."""
    with Registry(settings) as registry:
        found, champion = registry.challenger(kind), registry.champion(kind)
        against = champion.number if champion else None
        if found and found.review and found.review.champion != against:
            _reviewed_again(registry, found)
        if not (found := found or (registry.find(number, kind) if number else None)):
            raise NothingToDo(f"no {kind} is waiting for a review")
        version, seen = registry.view(found.number, kind)
        if version.status == "champion":
            subject = f"{version} is the champion"
            return Case(kind, version.number, version.number, subject, "", seen)
        if version.status != "waiting" or version.review is None:
            raise NothingToDo(f"{version} is {version.status}, and needs no review")
        question = ""
        if registry.needs_a_person(version) or not settings.gates.auto_promote:
            deadline = _claim(registry, version, seen, asker) if asker else None
            question = review_markdown(registry, version)
            news.waiting(registry, version, None if version.on_trial else deadline)
    subject = f"Promote {version}" + (f" in place of version {against}?" if champion else "?")
    return Case(kind, version.number, against, subject, question, seen, asker if question else None)


def _close(registry: Registry, case: Case) -> None:
    if case.asker:
        questions.close(registry.database, case.kind, case.version, case.asker)


def _why_closed(registry: Registry, case: Case) -> str | None:
    try:
        registry.expect_seen(case.version, case.kind, case.seen)
    except StaleError as error:
        return f"The question is closed: {error}"
    if case.asker is None:
        return None
    if (asked := questions.find(registry.database, case.kind, case.version)) is None:
        return "The question is closed in this run. While the version waits, a new run asks"
    if asked.asker != case.asker:
        return f"The question is closed: the run {asked.asker} asks it now"
    return None


def may_ask(settings: Settings, case: Case, attempt: int) -> str:
    """Skips a question that no longer stands, and any task that has been tried before.

    Airflow would show that with the text of its first attempt, which may be of another version.
    """
    if case.asker is None:
        raise NothingToDo("this version needs no person's approval")
    with Registry(settings) as registry:
        if attempt > 1:
            _close(registry, case)
        if reason := _why_closed(registry, case):
            raise NothingToDo(reason)
    return case.subject


def _follow(registry: Registry, case: Case) -> str | None:
    asked = questions.find(registry.database, case.kind, case.version)
    if (reason := _why_closed(registry, case)) or asked is None:
        return reason
    now, hours = time.time(), registry.settings.orchestration.review_hours
    questions.heard(registry.database, asked, now)
    version = registry.find(case.version, case.kind)
    is_due = 0 < asked.expires_at - now < 3600 * min(hours * REMINDER_SHARE, LONGEST_REMINDER_HOURS)
    if is_due and not version.on_trial:
        news.expiring(registry, version, asked.expires_at)
    return None


def follow_question(settings: Settings, case: Case) -> str | None:
    """Why the question needs no more answer, if so. Else reminds people before it expires."""
    if case.asker is None:
        raise NothingToDo("no question was asked")
    try:
        with Registry(settings) as registry:
            return _follow(registry, case)
    except UnavailableError as error:
        # If this task failed, nothing would be left to close the question.
        log.warning("%s", error)
        return None


def _reject(registry: Registry, version: Version, case: Case, answer: Answer) -> str:
    # Silence must not overrule what someone has meanwhile decided in the console or the shell.
    if version.status == "rejected" or (answer.by is None and version.status not in UNDECIDED):
        return f"{version} was already decided: its status is {version.status}"
    if answer.by is None and version.on_trial:
        return f"{version} is on trial, so silence does not reject it. A new run asks again"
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
            decided = _decide(registry, case, answer)
        except tuple(NOT_RETRIED):
            _close(registry, case)
            raise
        _close(registry, case)
    return decided
