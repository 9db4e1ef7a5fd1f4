"""The lists of deployments and of services."""

from collections import Counter
from collections.abc import Iterable
from functools import partial
from typing import Literal

from fastapi import APIRouter, Response

from rollwatch.core.agreement import agreement
from rollwatch.core.records import Incident
from rollwatch.service.console import links
from rollwatch.service.console.context import Page, Viewer
from rollwatch.store import export, modes, watches

router = APIRouter()
ROWS = 50
STATES = {"live": ("open",), "served": ("finished", "expired"), "ingested": ("ingested",)}


@router.get("/")
def list_deployments(
    visit: Viewer,
    q: str = "",
    service: str = "",
    verdict: Literal["", "rollback", "healthy", "waiting"] = "",
    label: Literal["", "faulty", "normal", "disputed", "unsure", "unlabelled"] = "",
    source: Literal["", "live", "served", "ingested"] = "",
    page: Page = 1,
) -> Response:
    engine, catalog = visit.engine, visit.stores.catalog
    lake = catalog.lake()
    found = every = catalog.entries(lake)
    scores = catalog.scores(lake)
    for word in q.casefold().split():
        found = [
            one
            for one in found
            if word in " ".join((one.id, *one.services, *one.causes)).casefold()
        ]
    if service:
        found = [one for one in found if service in one.services]
    if source:
        found = [one for one in found if one.state in STATES[source]]
    if label:
        found = [one for one in found if agreement(scores.get(one.id, {}).values()) == label]
    counts = Counter(one.verdict for one in found)
    if verdict:
        found = [one for one in found if one.verdict == verdict]
    pages = max(-(-len(found) // ROWS), 1)
    page = min(page, pages)
    filters = {"q": q, "service": service, "verdict": verdict, "label": label, "source": source}
    return visit.page(
        "deployments.html",
        rows=[
            (one, agreement(scores.get(one.id, {}).values()))
            for one in found[(page - 1) * ROWS : page * ROWS]
        ],
        total=len(found),
        counts=counts,
        is_empty=not every,
        open_now=sum(one.state == "open" for one in every),
        services=sorted({name for one in every for name in one.services}),
        filters=filters,
        link=partial(links.path, **filters),
        page=page,
        pages=pages,
        mode=modes.modes(engine.database)[0].mode,
        version=engine.models.version("model"),
        problems=[*engine.models.problems, *filter(None, [lake.problem])],
    )


def _ranges(incidents: Iterable[Incident]) -> set[tuple[str, int, int]]:
    return {(one.service, one.start, one.end) for one in incidents}


@router.get("/services")
def list_services(visit: Viewer) -> Response:
    database, lake = visit.engine.database, visit.stores.catalog.lake()
    entries = visit.stores.catalog.entries(lake)
    deployed = Counter(name for one in entries for name in one.services)
    watched = set(watches.watched(database))
    incidents = _ranges(lake.dataset.incidents) | _ranges(export.incidents(database))
    incidents -= _ranges(export.withdrawn(database))
    fleet, *exceptions = modes.modes(database)
    return visit.page(
        "services.html",
        names=sorted({*lake.dataset.services, *deployed, *watched}),
        deployed=deployed,
        rollbacks=Counter(
            name for one in entries if one.verdict == "rollback" for name in one.services
        ),
        incidents=Counter(service for service, _, _ in incidents),
        latest={name: one for one in reversed(entries) for name in one.services},
        watched=watched,
        fleet_mode=fleet.mode,
        modes={one.name: one.mode for one in exceptions if one.scope == "service"},
        problems=filter(None, [lake.problem]),
    )
