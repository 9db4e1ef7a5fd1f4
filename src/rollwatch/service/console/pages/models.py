"""Versions, the audit trail, and the review of one version."""

from typing import Annotated, Literal

from fastapi import APIRouter, Form, Query, Response
from fastapi.responses import HTMLResponse

from rollwatch.core import links
from rollwatch.core.agreement import agreement
from rollwatch.errors import InputError, NotFoundError
from rollwatch.evaluation import slate
from rollwatch.registry.kinds import KINDS, Kind
from rollwatch.registry.records import COMPARISON, Version
from rollwatch.service.console.comparison import flattened, headlines, side_by_side
from rollwatch.service.console.context import Comment, Page, Promoter, Signature, Viewer, Visit
from rollwatch.store import modes, shadow

router = APIRouter()
EVENTS_SHOWN = 50
# A report is a page from the artifact store, so it gets no scripts, cookies or requests.
REPORT_POLICY = "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:"
Number = Annotated[int, Query(ge=1, le=2**31 - 1)]


@router.get("/models")
def list_versions(visit: Viewer, page: Page = 1) -> Response:
    registry = visit.engine.registry
    versions = {kind: registry.versions(kind)[::-1] for kind in KINDS}
    events = registry.events()[::-1]
    pages = max(-(-len(events) // EVENTS_SHOWN), 1)
    page = min(page, pages)
    return visit.page(
        "models.html",
        versions=versions,
        columns={kind: headlines(kind, (one.metrics for one in versions[kind])) for kind in KINDS},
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
    registry, shown = visit.engine.registry, visit.engine.registry.find(version, kind)
    against = shown.review.champion if shown.review else None
    rival = None if against is None else registry.find(against, kind)
    is_model, candidates = KINDS[kind].judges_rollouts, registry.slate(shown)
    return visit.page(
        "review.html",
        version=shown,
        rival=rival,
        slate=candidates and (candidates.basis, *slate.table(candidates)),
        champion=registry.champion(kind),
        can_revert=any(one.status == "retired" for one in registry.versions(kind)),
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
    return HTMLResponse(report, headers={"Content-Security-Policy": REPORT_POLICY})


@router.post("/decide")
def decide(
    visit: Promoter,
    kind: Annotated[Kind, Form()],
    version: Annotated[int, Form(ge=1, le=2**31 - 1)],
    decision: Annotated[Literal["approve", "reject", "revert"], Form()],
    champion: Annotated[int | None, Form()] = None,
    reason: Comment = "",
    name: Signature = "",
) -> Response:
    """`champion` is the one that the page showed, so a decision made meanwhile is never undone."""
    if not reason.strip():
        raise InputError("A decision needs a reason, which goes in the audit trail.")
    registry, by, why = visit.engine.registry, visit.author(name), reason.strip()
    action = {"approve": "promote"}.get(decision, decision)
    last = next(iter(registry.events(kind)[-1:]), None)
    if last and (last.action, last.version, last.by, last.why) == (action, version, by, why):
        note = "That decision has been recorded."
    elif decision == "approve":
        registry.promote(version, against=champion, by=by, why=why, kind=kind)
        note = f"Approved: {kind} version {version} is the champion."
    elif decision == "reject":
        registry.reject(version, by=by, why=why, kind=kind)
        note = f"Rejected {kind} version {version}."
    else:
        restored = registry.revert(by=by, why=why, kind=kind, champion=version)
        note = f"Reverted: {restored} is the champion again."
    visit.engine.models.refresh()
    return visit.done(links.review_path(kind, version), note, name)
