"""Data versions, what each run's validation found, and its Data Docs."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from rollwatch.errors import NotFoundError
from rollwatch.registry.kinds import KINDS
from rollwatch.service.console import data_docs
from rollwatch.service.console.context import Page, Viewer, paged
from rollwatch.steps import data_versions, findings

router = APIRouter()
ROWS, NAMES_SHOWN = 30, 500
Hash = Annotated[str | None, Query(pattern=r"^[0-9a-f]{32}$")]
Key = Annotated[str, Query(pattern=r"^[a-z0-9_-]{1,100}(\.[0-9]{1,9})?$")]


@router.get("/data")
def show_data(visit: Viewer, version: Hash = None, page: Page = 1) -> Response:
    from rollwatch.lake import snapshots

    settings = visit.engine.settings
    trained = [one for kind in KINDS for one in visit.engine.registry.versions(kind)]
    shared = {"latest": snapshots.latest(settings), "trained": trained}
    if version is None:
        made = list(data_versions.made(settings).items())
        part, page, pages = paged(len(made), ROWS, page)
        listed = [
            (name, at, record)
            for name, at in made[part]
            for record in data_versions.records(settings, name)[:1]
        ]
        return visit.page("data_versions.html", listed=listed, page=page, pages=pages, **shared)
    if not (records := data_versions.records(settings, version)):
        raise NotFoundError(f"Nothing is on record of the data version {version}.")
    found = data_versions.findings_of(settings, records[0])
    return visit.page("data_version.html", version=version, records=records, found=found, **shared)


@router.get("/findings")
def show_findings(visit: Viewer, id: Key, version: Hash = None, page: Page = 1) -> Response:
    """`version` is where an earlier release kept them."""
    settings = visit.engine.settings
    records = data_versions.records(settings, version) if version else []
    record = next((one for one in records if findings.key_in(one.get("data_docs")) == id), None)
    found = data_versions.findings_of(settings, record) if record else findings.find(settings, id)
    part, page, pages = paged(len(found.set_aside) if found else 0, NAMES_SHOWN, page)
    return visit.page(
        "findings.html",
        id=id,
        version=version,
        found=found,
        count=record and record["validation"]["set_aside"],
        attempts=findings.of_run(settings, found.run_id) if found else [],
        has_docs=findings.docs_store(settings, id).exists("index.html"),
        shown=part,
        page=page,
        pages=pages,
    )


@router.get("/data-docs")
def show_data_docs(visit: Viewer, id: Key, table: str = "") -> Response:
    store = findings.docs_store(visit.engine.settings, id)
    if not (pages := data_docs.pages_in(store)):
        raise NotFoundError("Those Data Docs are no longer kept. They go with their data version.")
    table = table if table in pages else next(iter(pages))
    content = data_docs.results(store, pages[table])
    found = findings.find(visit.engine.settings, id)
    return visit.page(
        "data_docs.html", id=id, found=found, tables=pages, table=table, content=content
    )
