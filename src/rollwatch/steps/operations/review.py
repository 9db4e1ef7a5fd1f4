"""A promotion review: whether to ask a person, what to show them, and acting on the answer."""

from dataclasses import dataclass

from rollwatch.errors import ConflictError
from rollwatch.registry.describe import review_markdown
from rollwatch.registry.kinds import Kind
from rollwatch.registry.promotion import needs_a_person
from rollwatch.registry.records import Version
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.steps.operations.tasks import ACTOR, NothingToDo

UNDECIDED = ("waiting", "superseded")


@dataclass(frozen=True)
class Case:
    """One version against one champion. An answer holds for this pair alone."""

    kind: Kind
    version: int
    champion: int | None
    subject: str
    question: str
    """What the reviewer reads, in Markdown. It is empty when no person is needed."""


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
    if version.status not in ("waiting", "champion"):
        reasons = f": {version.review.reasons()}" if version.review else ""
        raise NothingToDo(f"{version} is {version.status}{reasons}")
    return version


def open_case(settings: Settings, kind: Kind, number: int | None = None) -> Case:
    """The case for a version, by default the challenger."""
    with Registry(settings) as registry:
        version = registry.challenger(kind) if number is None else registry.find(number, kind)
        if version is None:
            raise NothingToDo(f"no {kind} is waiting for a review")
        if version.status == "champion":
            return Case(kind, version.number, version.number, f"{version} is the champion", "")
        if version.status != "waiting" or version.review is None:
            raise NothingToDo(f"{version} is {version.status}, and needs no review")
        champion = registry.champion(kind)
        against = champion.number if champion else None
        if version.review.champion != against:
            raise ConflictError(
                f"the champion has changed since {version} went through the gates: run "
                f"{version.command('review')}, then review it again"
            )
        alone = settings.gates.auto_promote and not needs_a_person(version)
        question = "" if alone else review_markdown(registry, version)
    subject = f"Promote {version}" + (f" in place of version {against}?" if champion else "?")
    return Case(kind, version.number, against, subject, question)


def _reject(registry: Registry, version: Version, answer: Answer, hours: float) -> str:
    # Silence must not overrule what someone has meanwhile decided in the console or the shell.
    if version.status == "rejected" or (answer.by is None and version.status not in UNDECIDED):
        return f"{version} was already decided: its status is {version.status}"
    silence = f"nobody answered the review within {hours:g} hours"
    why = (answer.reason or "rejected in Airflow") if answer.by else silence
    registry.reject(version.number, kind=version.kind, by=answer.by or ACTOR, why=why)
    return f"{version} is rejected, and the champion stays: {why}"


def decide(settings: Settings, case: Case, answer: Answer | None) -> tuple[bool, str]:
    """Promotes or rejects. Gives whether the version now should serve, and a sentence.

    Without an answer, only what may be promoted automatically is. It is safe to repeat.
    """
    with Registry(settings) as registry:
        version = registry.find(case.version, case.kind)
        if answer and not answer.approved:
            return False, _reject(registry, version, answer, settings.orchestration.review_hours)
        if version.status == "champion":
            return True, f"{version} is already the champion"
        if version.status not in UNDECIDED:
            raise ConflictError(f"{version} was {version.status} while its review was open")
        if answer is None and case.question:
            raise ConflictError(f"{version} needs a person's answer, and its review has none")
        why = (answer.reason or "approved in Airflow") if answer else "it passed every gate"
        registry.promote(
            case.version,
            kind=case.kind,
            against=case.champion,
            by=(answer and answer.by) or ACTOR,
            why=why,
            automatic=answer is None,
        )
    return True, f"{version} is now the champion: {why}"
