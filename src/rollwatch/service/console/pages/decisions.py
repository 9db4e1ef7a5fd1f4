"""Decisions on a version. One that reaches far says first what it will do."""

from typing import Annotated, Literal

from fastapi import APIRouter, Form, Response

from rollwatch.admin.names import check_services
from rollwatch.core import links
from rollwatch.errors import ConflictError, InputError, StaleError
from rollwatch.registry import consequences
from rollwatch.registry.kinds import Kind
from rollwatch.registry.records import BUILT_IN_NAME, Version
from rollwatch.registry.registry import Registry
from rollwatch.service.console.confirmation import Answer, Plan, ask_first
from rollwatch.service.console.context import Comment, Promoter, Signature, Visit, render
from rollwatch.service.console.pages.models import review_page

router = APIRouter()
Decision = Literal["approve", "reject", "revert", "built-in"]
Chosen = Annotated[int, Form(ge=1, le=2**31 - 1)]
# A form that names no state is from a page that is too old to know it.
Seen = Annotated[int, Form(ge=0, le=2**31 - 1)]


def _out_of_date(visit: Visit, error: StaleError, kind: Kind, version: int) -> Response:
    message, onward = f"Nothing was done: {error}.", links.review_path(kind, version)
    return render(visit.request, "error.html", 409, code=409, message=message, onward=onward)


def _plan(registry: Registry, version: Version, decision: Decision) -> Plan | None:
    """None where the button has said it all, or the registry will refuse."""
    challenger = registry.challenger(version.kind)
    back = links.review_path(version.kind, version.number)
    if decision in ("approve", "reject"):
        approves, verb = decision == "approve", decision.capitalize()
        effects = (
            consequences.of_approving(version, challenger)
            if approves
            else consequences.of_rejecting(version)
        )
        return Plan(f"{verb} {version}?", effects, verb, back) if effects else None
    if version.status != "champion":
        return None
    restored = registry.to_restore(version.kind, decision == BUILT_IN_NAME)
    effects = consequences.of_reverting(version, restored, challenger)
    return Plan(f"Revert {version}?", effects, f"Revert to {restored}", back)


@router.post("/decide")
def decide(
    visit: Promoter,
    answer: Answer,
    kind: Annotated[Kind, Form()],
    version: Chosen,
    decision: Annotated[Decision, Form()],
    champion: Annotated[int | None, Form()] = None,
    seen: Seen = 0,
    name: Signature = "",
) -> Response:
    registry, by, why = visit.engine.registry, visit.author(name), answer.reason
    action = {"approve": "promote", BUILT_IN_NAME: "revert"}.get(decision, decision)
    back, last = links.review_path(kind, version), registry.history(version, kind)[-1:]
    if [(one.action, one.version, one.by, one.why) for one in last] == [(action, version, by, why)]:
        return visit.done(back, "That decision has been recorded.", name)
    try:
        registry.expect_seen(version, kind, seen)
        plan = _plan(registry, registry.find(version, kind), decision)
        if plan and (page := ask_first(visit, plan, answer)):
            return page
        if not why:
            raise InputError("A decision needs a reason, which goes in the audit trail.")
        if decision == "approve":
            registry.promote(version, against=champion, by=by, why=why, kind=kind, seen=seen)
            note = f"Approved: {kind} version {version} is the champion."
        elif decision == "reject":
            registry.reject(version, by=by, why=why, kind=kind, seen=seen)
            note = f"Rejected {kind} version {version}."
        else:
            restored = registry.revert(
                by=by,
                why=why,
                kind=kind,
                champion=version,
                seen=seen,
                to_built_in=decision == BUILT_IN_NAME,
            )
            note = f"Reverted {kind} version {version}: {restored} is in service now."
    except StaleError as error:
        return _out_of_date(visit, error, kind, version)
    visit.engine.models.refresh()
    return visit.done(back, note, name)


@router.post("/trial")
def set_trial(
    visit: Promoter,
    version: Chosen,
    percent: Annotated[float, Form(gt=0, le=100)],
    services: Comment = "",
    reason: Comment = "",
    seen: Seen = 0,
    name: Signature = "",
) -> Response:
    engine, names = visit.engine, services.replace(",", " ").split()
    try:
        engine.registry.expect_seen(version, "model", seen)
        check_services(engine.settings, engine.database, names)
        why = reason.strip() or "in the console"
        tried = engine.registry.set_trial(
            version, percent / 100, names, by=visit.author(name), why=why, seen=seen
        )
    except StaleError as error:
        return _out_of_date(visit, error, "model", version)
    except InputError as error:
        typed = {"percent": f"{percent:g}", "services": services, "reason": reason}
        return review_page(visit, "model", version, typed=typed, refused=str(error), status=422)
    engine.models.refresh()
    return visit.done(links.review_path("model", version), f"It now judges {tried.trial}.", name)


@router.post("/end-trial")
def end_trial(
    visit: Promoter, answer: Answer, version: Chosen, seen: Seen = 0, name: Signature = ""
) -> Response:
    registry, back = visit.engine.registry, links.review_path("model", version)
    try:
        registry.expect_seen(version, "model", seen)
        effects = [
            *consequences.of_ending_trial(registry.find(version)),
            "The champion judges all new rollouts. Those that are open keep their judge.",
            "What the trial has shown stays in the review, and the version goes on waiting.",
        ]
        plan = Plan(f"End the trial of model version {version}?", effects, "End the trial", back)
        if page := ask_first(visit, plan, answer):
            return page
        registry.set_trial(version, 0, by=visit.author(name), why=answer.reason, seen=seen)
    except StaleError as error:
        return _out_of_date(visit, error, "model", version)
    visit.engine.models.refresh()
    return visit.done(back, "The trial has ended.", name)


@router.post("/review")
def review_again(
    visit: Promoter,
    answer: Answer,
    kind: Annotated[Kind, Form()],
    version: Chosen,
    seen: Seen = 0,
    name: Signature = "",
) -> Response:
    registry, back = visit.engine.registry, links.review_path(kind, version)
    try:
        registry.expect_seen(version, kind, seen)
    except StaleError as error:
        return _out_of_date(visit, error, kind, version)
    shown, challenger = registry.find(version, kind), registry.challenger(kind)
    if effects := consequences.of_reviewing(shown, challenger):
        is_behind = challenger is not None and shown.is_older_than(challenger)
        plan = Plan(f"Review {shown} again?", effects, "Review again", back, not is_behind)
        if page := ask_first(visit, plan, answer):
            return page
    job, displace = visit.stores.reviews, challenger.number if challenger else None
    started = job.start(kind, version, visit.author(name), answer.reason, displace)
    if not started and job.arguments[:2] != (kind, version):
        raise ConflictError("Another version is being reviewed. Try again when that has ended.")
    return visit.done(back, "", name)
