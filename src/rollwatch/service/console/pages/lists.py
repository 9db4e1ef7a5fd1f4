"""The lists of deployments and of services."""

from collections import Counter, defaultdict

from fastapi import APIRouter, Response

from rollwatch.service.console.context import Moment, Page, Viewer, paged
from rollwatch.service.console.labelled_ranges import labelled_ranges, standing
from rollwatch.service.console.listing import Filters, Label, Listing, Source, Verdict, label_of
from rollwatch.store import modes, watches

router = APIRouter()
ROWS = 50


@router.get("/")
def list_deployments(
    visit: Viewer,
    q: str = "",
    service: str = "",
    verdict: Verdict = "",
    label: Label = "",
    source: Source = "",
    since: Moment = None,
    page: Page = 1,
) -> Response:
    engine, catalog = visit.engine, visit.stores.catalog
    lake, filters = catalog.lake(), Filters(q, service, verdict, label, source, since)
    scores, services = catalog.scores(lake), catalog.services(lake)
    listing = Listing(catalog, lake, scores, filters)
    part, page, pages = paged(listing.count(verdict), ROWS, page)
    shown = listing.first(part.stop)[part]
    return visit.page(
        "deployments.html",
        rows=[(one, label_of(one.id, scores)) for one in shown],
        listing=listing,
        is_empty=not services,
        live=Filters(source="live").figure(catalog.open(), scores),
        services=sorted(services),
        filters=filters,
        page=page,
        pages=pages,
        switches=modes.modes(engine.database),
        only_samples=catalog.only_samples(),
        address=engine.settings.service.public_url or str(visit.request.base_url).rstrip("/"),
        version=engine.models.version("model"),
        problems=[*engine.models.problems, *filter(None, [lake.problem])],
    )


@router.get("/services")
def list_services(visit: Viewer) -> Response:
    database, lake = visit.engine.database, visit.stores.catalog.lake()
    entries = visit.stores.catalog.entries(lake)
    deployed, ranges = defaultdict(list), labelled_ranges(database, lake)
    for one in entries:
        for name in set(one.services):
            deployed[name].append(one)
    watched = set(watches.watched(database))
    known, switches = {*lake.dataset.services, *deployed, *watched}, modes.by_service(database)
    coverages = visit.stores.coverages.of(sorted(known), entries, lake)
    return visit.page(
        "services.html",
        coverages=coverages,
        unseen=Counter(gap for one in coverages.values() for gap in one.not_covered).most_common(),
        names=sorted(known),
        strangers=sorted(set(switches) - known - {""}),
        deployed={name: Filters(service=name).figure(deployed[name], {}) for name in known},
        rollbacks={
            name: Filters(service=name, verdict="rollback").figure(deployed[name], {})
            for name in known
        },
        incidents={name: len(standing(ranges.get(name, ()), "incident")) for name in known},
        latest={name: one for one in reversed(entries) for name in one.services},
        watched=watched,
        modes=switches,
        problems=filter(None, [lake.problem]),
    )
