"""Versions, the audit trail, and the review of one version."""

from typing import Annotated, Literal

from fastapi import APIRouter, Form, Query, Response
from fastapi.responses import HTMLResponse

from rollwatch.core import links
from rollwatch.core.agreement import agreement
from rollwatch.errors import ConflictError, InputError, NotFoundError, StaleError
from rollwatch.evaluation import slate
from rollwatch.evaluation.added import LOCAL_SERVICE, how_changed
from rollwatch.registry.brief import brief
from rollwatch.registry.describe import trial_table
from rollwatch.registry.kinds import KINDS, Kind
from rollwatch.registry.records import BUILT_IN_NAME, COMPARISON, Version
from rollwatch.service.console.comparison import flattened, side_by_side
from rollwatch.service.console.context import (
    Comment,
    Page,
    Promoter,
    Signature,
    Viewer,
    Visit,
    paged,
    render,
)
from rollwatch.store import modes, shadow

router = APIRouter()
EVENTS_SHOWN = 50
# A report is a page from the artifact store, so it gets no scripts, cookies or requests.
REPORT_POLICY = "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:"
Number = Annotated[int, Query(ge=1, le=2**31 - 1)]
Chosen = Annotated[int, Form(ge=1, le=2**31 - 1)]
# A form that names no state is from a page that is too old to know it.
Seen = Annotated[int, Form(ge=0, le=2**31 - 1)]


@router.get("/models")
def list_versions(visit: Viewer, page: Page = 1) -> Response:
    registry = visit.engine.registry
    versions = {kind: registry.versions(kind)[::-1] for kind in KINDS}
    events = registry.events()[::-1]
    page, pages = paged(len(events), EVENTS_SHOWN, page)
    return visit.page(
        "models.html",
        versions=versions,
        built_in={kind: KINDS[kind].built_in for kind in KINDS},
        events=events[(page - 1) * EVENTS_SHOWN : page * EVENTS_SHOWN],
        page=page,
        pages=pages,
        switches=modes.changes(visit.engine.database, EVENTS_SHOWN),
        problems=visit.engine.models.problems,
    )


def _embeddings(visit: Visit, versions: list[Version]) -> list[tuple[Version, list[object]]]:
    catalog = visit.stores.catalog
    labels = {
        id: label
        for id, scores in catalog.scores(catalog.lake()).items()
        if (label := agreement(scores.values())) in ("faulty", "normal")
    }
    drawn = ((one, flattened(visit.engine.registry, one, labels)) for one in versions)
    return [(version, list(points)) for version, points in drawn if points]


@router.get("/review")
def show_review(visit: Viewer, version: Number, kind: Kind = "model") -> Response:
    registry, job = visit.engine.registry, visit.stores.reviews
    running, problem = job.state() if job.arguments[:2] == (kind, version) else (False, None)
    shown, seen = registry.view(version, kind)
    against = shown.review.champion if shown.review else None
    rival = None if against is None else registry.find(against, kind)
    is_model, candidates = KINDS[kind].judges_rollouts, registry.slate(shown)
    return visit.page(
        "review.html",
        version=shown,
        seen=seen,
        brief=brief(registry, shown),
        how_changed=how_changed,
        trial=trial_table(registry, shown),
        running=running,
        problems=[f"The review failed: {problem}."] if problem else [],
        rival=rival,
        slate=candidates and (candidates.basis, *slate.table(candidates)),
        champion=registry.champion(kind),
        predecessors=registry.predecessors(kind),
        built_in=KINDS[kind].built_in,
        compared=side_by_side(registry, shown),
        differences=(registry.document(shown, COMPARISON) or {}).get("differences", {}),
        shadow=shadow.comparison(visit.engine.database, str(version)) if is_model else None,
        embeddings=_embeddings(visit, [*filter(None, [rival]), shown]) if is_model else [],
        events=[event for event in registry.events(kind)[::-1] if event.version == version],
    )


@router.get("/report")
def show_report(visit: Viewer, version: Number, kind: Kind = "model") -> Response:
    report = visit.engine.registry.report(visit.engine.registry.find(version, kind))
    if report is None:
        raise NotFoundError(f"The {kind} version {version} has no report.")
    # Without `service.public_url` its links guess at an address. Here the right one is known.
    report = report.replace(f'<a href="{LOCAL_SERVICE}/', '<a href="/')
    return HTMLResponse(report, headers={"Content-Security-Policy": REPORT_POLICY})


def _reason(typed: str) -> str:
    if not typed.strip():
        raise InputError("A decision needs a reason, which goes in the audit trail.")
    return typed.strip()


def _out_of_date(visit: Visit, error: StaleError, kind: Kind, version: int) -> Response:
    message, onward = f"Nothing was done: {error}.", links.review_path(kind, version)
    return render(visit.request, "error.html", 409, code=409, message=message, onward=onward)


@router.post("/decide")
def decide(
    visit: Promoter,
    kind: Annotated[Kind, Form()],
    version: Chosen,
    decision: Annotated[Literal["approve", "reject", "revert", "built-in"], Form()],
    champion: Annotated[int | None, Form()] = None,
    seen: Seen = 0,
    reason: Comment = "",
    name: Signature = "",
) -> Response:
    registry, by, why = visit.engine.registry, visit.author(name), _reason(reason)
    action = {"approve": "promote", BUILT_IN_NAME: "revert"}.get(decision, decision)
    last = next(iter(registry.events(kind)[-1:]), None)
    try:
        if last and (last.action, last.version, last.by, last.why) == (action, version, by, why):
            note = "That decision has been recorded."
        elif decision == "approve":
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
            note = f"Reverted: {restored} is in service now."
    except StaleError as error:
        return _out_of_date(visit, error, kind, version)
    visit.engine.models.refresh()
    return visit.done(links.review_path(kind, version), note, name)


@router.post("/trial")
def set_trial(
    visit: Promoter,
    version: Chosen,
    percent: Annotated[float, Form(ge=0, le=100)],
    services: Comment = "",
    seen: Seen = 0,
) -> Response:
    names, by = services.replace(",", " ").split(), visit.author(visit.name)
    try:
        tried = visit.engine.registry.set_trial(
            version, percent / 100, names, by=by, why="in the console", seen=seen
        )
    except StaleError as error:
        return _out_of_date(visit, error, "model", version)
    visit.engine.models.refresh()
    note = f"It now judges {tried.trial}." if tried.on_trial else "The trial has ended."
    return visit.done(links.review_path("model", version), note)


@router.post("/review")
def review_again(
    visit: Promoter, kind: Annotated[Kind, Form()], version: Chosen, seen: Seen = 0
) -> Response:
    try:
        visit.engine.registry.expect_seen(version, kind, seen)
    except StaleError as error:
        return _out_of_date(visit, error, kind, version)
    job = visit.stores.reviews
    started = job.start(kind, version, visit.author(visit.name))
    if not started and job.arguments[:2] != (kind, version):
        raise ConflictError("Another version is being reviewed. Try again when that has ended.")
    return visit.done(links.review_path(kind, version), "")
