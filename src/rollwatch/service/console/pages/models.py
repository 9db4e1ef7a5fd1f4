"""Versions, the audit trail, and the review of one version."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from fastapi.responses import HTMLResponse

from rollwatch.core.agreement import agreement
from rollwatch.errors import NotFoundError
from rollwatch.evaluation import slate
from rollwatch.evaluation.added import LOCAL_SERVICE, how_changed
from rollwatch.registry import figures, trial
from rollwatch.registry.brief import brief, open_question
from rollwatch.registry.kinds import KINDS, Kind
from rollwatch.registry.records import COMPARISON, Version
from rollwatch.service.console.comparison import flattened, side_by_side
from rollwatch.service.console.context import (
    Page,
    Viewer,
    Visit,
    paged,
)
from rollwatch.store import modes, questions, shadow

router = APIRouter()
EVENTS_SHOWN, ROWS = 50, 50
# A report is a page from the artifact store, so it gets no scripts, cookies or requests.
REPORT_POLICY = "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:"
Number = Annotated[int, Query(ge=1, le=2**31 - 1)]


@router.get("/models")
def list_versions(visit: Viewer, page: Page = 1) -> Response:
    registry = visit.engine.registry
    versions = {kind: registry.versions(kind)[::-1] for kind in KINDS}
    events = registry.events()[::-1]
    part, page, pages = paged(len(events), EVENTS_SHOWN, page)
    return visit.page(
        "models.html",
        versions=versions,
        built_in={kind: KINDS[kind].built_in for kind in KINDS},
        events=events[part],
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


def _figures(visit: Visit, version: Version) -> list[tuple[str, ...]]:
    """Beside the champion's, and with the difference, where the two were compared."""
    if not (version.review and version.review.champion_metrics):
        return [*figures.rows(version.kind, version.metrics).values()]
    both = version.review.champion_metrics, version.review.challenger_metrics
    changes = (visit.engine.registry.document(version, COMPARISON) or {}).get("differences", {})

    def change(name: str) -> str:
        found = changes.get(name)
        return figures.change_in(name, **found) if found and any(found.values()) else ""

    return [(*row, change(name)) for name, row in figures.rows(version.kind, *both).items()]


def review_page(visit: Visit, kind: Kind, version: int, **more: object) -> Response:
    registry, job = visit.engine.registry, visit.stores.reviews
    running, problem = job.state() if job.arguments[:2] == (kind, version) else (False, None)
    shown, seen = registry.view(version, kind)
    against = shown.review.champion if shown.review else None
    rival = None if against is None else registry.find(against, kind)
    is_model, candidates = KINDS[kind].judges_rollouts, registry.slate(shown)
    asked = open_question(registry, shown)
    return visit.page(
        "review.html",
        version=shown,
        seen=seen,
        brief=brief(registry, shown),
        how_changed=how_changed,
        arms=trial.arms(registry, shown),
        counts=trial.COUNTS,
        precision=trial.PRECISION,
        in_airflow=asked and questions.link(visit.engine.database, asked),
        running=running,
        problems=[f"The review failed: {problem}."] if problem else [],
        rival=rival,
        slate=candidates and (candidates.basis, *slate.table(candidates)),
        champion=registry.champion(kind),
        challenger=registry.challenger(kind),
        predecessors=registry.predecessors(kind),
        built_in=KINDS[kind].built_in,
        compared=side_by_side(registry, shown),
        figures=_figures(visit, shown),
        titles=figures.TITLES[kind],
        value_of=figures.value_of,
        shadow=shadow.comparison(visit.engine.database, str(version)) if is_model else None,
        embeddings=_embeddings(visit, [*filter(None, [rival]), shown]) if is_model else [],
        events=[event for event in registry.events(kind)[::-1] if event.version == version],
        **more,
    )


@router.get("/review")
def show_review(visit: Viewer, version: Number, kind: Kind = "model") -> Response:
    return review_page(visit, kind, version)


@router.get("/report")
def show_report(visit: Viewer, version: Number, kind: Kind = "model") -> Response:
    report = visit.engine.registry.report(visit.engine.registry.find(version, kind))
    if report is None:
        raise NotFoundError(f"The {kind} version {version} has no report.")
    # Without `service.public_url` its links guess at an address. Here the right one is known.
    report = report.replace(f'<a href="{LOCAL_SERVICE}/', '<a href="/')
    return HTMLResponse(report, headers={"Content-Security-Policy": REPORT_POLICY})


@router.get("/trial")
def list_trial(
    visit: Viewer,
    version: Number,
    judge: Literal["own", "champion"] = "own",
    count: Annotated[str, Query(pattern=f"^({'|'.join(trial.COUNTS)})$")] = "rollouts",
    page: Page = 1,
) -> Response:
    shown = visit.engine.registry.find(version)
    if shown.trial is None:
        raise NotFoundError(f"Model version {version} has had no trial.")
    listed = trial.among(trial.rollouts(visit.engine.registry, shown), judge == "own", count)
    part, page, pages = paged(len(listed), ROWS, page)
    return visit.page(
        "trial.html",
        version=shown,
        judge=judge,
        count=count,
        counts=trial.COUNTS,
        total=len(listed),
        listed=listed[part],
        page=page,
        pages=pages,
    )
