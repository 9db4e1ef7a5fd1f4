"""The pipeline's runs, and where an orchestrator's links lead."""

from typing import Literal

from fastapi import APIRouter, Response
from fastapi.responses import RedirectResponse

from rollwatch.core import links
from rollwatch.errors import NotFoundError
from rollwatch.registry.kinds import KINDS, Kind
from rollwatch.registry.records import Version
from rollwatch.service.console.context import Named, Page, Viewer, Visit, paged
from rollwatch.service.console.run_outcomes import Run
from rollwatch.steps import findings
from rollwatch.store import runs

router = APIRouter()
ROWS = 30
FILTERS = {"": None, "ingests": "ingest", "models": "train", "detectors": "train_detector"}


def _run(visit: Visit, id: str) -> Run:
    return Run(id, runs.steps_of(visit.engine.database, [id]).get(id, []))


def _all_versions(visit: Visit) -> list[Version]:
    return [one for kind in KINDS for one in visit.engine.registry.versions(kind)]


def _versions(visit: Visit, run: Run) -> list[Version]:
    """Those that it made, or asked about."""
    named = {(one.details.get("kind"), one.details.get("version")) for one in run.steps}
    return [
        one
        for one in _all_versions(visit)
        if one.run_id == run.id or (one.kind, one.number) in named
    ]


@router.get("/runs")
def list_runs(
    visit: Viewer, page: Page = 1, only: Literal["", "ingests", "models", "detectors"] = ""
) -> Response:
    database = visit.engine.database
    part, page, pages = paged(runs.newest(database, 0, 0, FILTERS[only])[1], ROWS, page)
    ids, _ = runs.newest(database, part.start, ROWS, FILTERS[only])
    listed = [Run(*found) for found in runs.steps_of(database, ids).items()]
    return visit.page("runs.html", runs=listed, page=page, pages=pages, only=only, filters=FILTERS)


@router.get("/run")
def show_run(visit: Viewer, id: Named) -> Response:
    run = _run(visit, id)
    versions = _versions(visit, run)
    if not (run.steps or versions):
        raise NotFoundError(f"No step of the run {id!r} is on record. It may not have begun.")
    attempts = findings.of_run(visit.engine.settings, id)
    return visit.page("run.html", run=run, versions=versions, attempts=attempts)


def _target(visit: Visit, run: Run, to: str, kind: Kind | None) -> str | None:
    version = next((one for one in _versions(visit, run)[::-1] if kind in (None, one.kind)), None)
    if to == "validation" and (attempts := findings.of_run(visit.engine.settings, run.id)):
        return links.findings_path(attempts[0].key)
    if to == "validation" and not run.detail("validation"):
        data = run.detail("data_version") or (version and version.data_version)
        return links.data_path(data) if data else None
    if to in ("run", "validation"):
        return links.run_path(run.id)
    if version is None:
        return None
    if to == "report":
        return links.report_path(version.kind, version.number)
    if to == "mlflow" and (mlflow := visit.engine.settings.console.mlflow_url):
        return f"{mlflow}/#/runs/{version.lineage.get('mlflow_run', '')}"
    return links.review_path(version.kind, version.number) + "#lineage" * (to == "mlflow")


@router.get("/go")
def follow_link(
    visit: Viewer,
    run: Named,
    to: Literal["run", "validation", "report", "review", "mlflow"],
    kind: Kind | None = None,
) -> Response:
    """A link is made before its run has a version, so the target is looked up here."""
    if target := _target(visit, _run(visit, run), to, kind):
        return RedirectResponse(target, 303)
    lacking = "validated no data" if to == "validation" else f"has no {kind or 'new'} version"
    return visit.done(links.run_path(run), "", warning=f"This run {lacking}, so far.")
