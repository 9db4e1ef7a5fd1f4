"""The lists of deployments and of services."""

from collections import Counter
from functools import partial
from typing import Literal

from fastapi import APIRouter, Response

from rollwatch.core import links
from rollwatch.core.agreement import agreement
from rollwatch.service.console.context import Page, Viewer, paged
from rollwatch.service.console.timelines import standing_incidents
from rollwatch.store import modes, watches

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
    page, pages = paged(len(found), ROWS, page)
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
        switches=modes.modes(engine.database),
        only_samples=all(one.is_sample for one in every),
        address=engine.settings.service.public_url or str(visit.request.base_url).rstrip("/"),
        version=engine.models.version("model"),
        problems=[*engine.models.problems, *filter(None, [lake.problem])],
    )


@router.get("/services")
def list_services(visit: Viewer) -> Response:
    database, lake = visit.engine.database, visit.stores.catalog.lake()
    entries = visit.stores.catalog.entries(lake)
    deployed = Counter(name for one in entries for name in one.services)
    watched = set(watches.watched(database))
    known, switches = {*lake.dataset.services, *deployed, *watched}, modes.by_service(database)
    return visit.page(
        "services.html",
        names=sorted(known),
        strangers=sorted(set(switches) - known - {""}),
        deployed=deployed,
        rollbacks=Counter(
            name for one in entries if one.verdict == "rollback" for name in one.services
        ),
        incidents=Counter(service for service, _, _ in standing_incidents(database, lake)),
        latest={name: one for one in reversed(entries) for name in one.services},
        watched=watched,
        modes=switches,
        problems=filter(None, [lake.problem]),
    )
