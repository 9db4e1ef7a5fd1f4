"""The quality of labels, and the forms that withdraw a labeler and settle a deployment."""

from typing import Annotated, Literal

from fastapi import APIRouter, Form, Response

from rollwatch.admin import labels
from rollwatch.core import links
from rollwatch.core.records import FAULTY, Label
from rollwatch.service.console.confirmation import Answer, Plan, ask_first
from rollwatch.service.console.context import (
    Labeler,
    Page,
    Promoter,
    Signature,
    Subject,
    Viewer,
    paged,
)

router = APIRouter()
PAGE = links.path("label-quality")
ROWS = 50
WHEN = "The memory of releases follows at once, and training with the next data version."


@router.get("/label-quality")
def show_quality(visit: Viewer, page: Page = 1) -> Response:
    running, problem = visit.stores.label_scoring.state()
    report = labels.report(visit.engine.database, visit.engine.settings)
    part, page, pages = paged(len(report.queue), ROWS, page)
    return visit.page(
        "label_quality.html",
        report=report,
        doubts=report.queue[part],
        page=page,
        pages=pages,
        running=running,
        problems=[f"Scoring failed: {problem}."] if problem else [],
    )


@router.post("/label-scores")
def score_labels(visit: Labeler) -> Response:
    visit.stores.label_scoring.start()
    return visit.done(PAGE, "")


@router.post("/labeler")
def withdraw_or_restore(
    visit: Promoter,
    answer: Answer,
    labeler: Subject,
    restore: Annotated[bool, Form()] = False,
    name: Signature = "",
) -> Response:
    db, settings = visit.engine.database, visit.engine.settings
    theirs = f"Their labels ({labels.count_of(db, settings, labeler):,})"
    verb, effect = "Restore", f"{theirs} count again."
    if not restore:
        verb = "Withdraw"
        effect = f"{theirs} stop counting, as will any that they give later. None is deleted."
    plan = Plan(f"{verb} the labels of {labeler}?", [effect, WHEN], f"{verb} them", PAGE)
    if page := ask_first(visit, plan, answer):
        return page
    said = labeler, not restore, visit.author(name), answer.reason
    return visit.done(PAGE, labels.set_withdrawn(db, settings, *said), name)


@router.post("/settle")
def settle(
    visit: Promoter,
    answer: Answer,
    id: Subject,
    to: Annotated[Literal["normal", "faulty", "open"], Form()],
    name: Signature = "",
    next: Annotated[str, Form()] = "",
    back: Annotated[str, Form()] = "",
) -> Response:
    db, settings = visit.engine.database, visit.engine.settings
    plan = Plan(f"Reopen {id}?", ["All of its labels count again.", WHEN], "Reopen it", back)
    if to != "open":
        effect = "Your label overrules all others on it, later ones too, until it is reopened."
        plan = Plan(f"Settle {id} as {to}?", [effect, WHEN], "Settle it", back)
    if page := ask_first(visit, plan, answer):
        return page
    if to == "open":
        note = labels.reopen(db, settings, id, visit.author(name), answer.reason)
        return visit.done(back, note, name)
    label = Label(id, visit.labeler(name), FAULTY * (to == "faulty"))
    return visit.done(next or back, labels.settle(db, settings, label, answer.reason), name)
