"""The lists of deployments and of services."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Literal

from fastapi import APIRouter, Response

from rollwatch.core import links
from rollwatch.core.agreement import agreement
from rollwatch.service.console.catalog import Entry, Scores, in_order
from rollwatch.service.console.context import Page, Viewer, paged
from rollwatch.service.console.labelled_ranges import labelled_ranges, standing
from rollwatch.store import modes, summaries, watches
from rollwatch.store.summaries import Search

router = APIRouter()
ROWS = 50


def _search(text: str, service: str, label: str, scores: Mapping[str, Scores]) -> Search:
    search = Search(text.casefold().split(), service)
    if label == "unlabelled":
        return replace(search, not_among=set(scores))
    alike = {id for id, given in scores.items() if agreement(given.values()) == label}
    return replace(search, among=alike) if label else search


def _fits(one: Entry, search: Search) -> bool:
    text = " ".join((one.id, *one.services, *one.causes)).casefold() if search.words else ""
    listed = one.id not in search.not_among and (search.among is None or one.id in search.among)
    return (
        listed
        and search.service in ("", *one.services)
        and all(word in text for word in search.words)
    )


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
    lake, database, running = catalog.lake(), engine.database, catalog.open()
    scores, past = catalog.scores(lake), catalog.ingested(lake)
    search = _search(q, service, label, scores)
    # What the service said outranks a replay.
    served = summaries.ingested_ids(database) | {one.id for one in running}
    held = {"live": running, "ingested": [one for one in past if one.id not in served]}
    found = [
        one for name in held if source in ("", name) for one in held[name] if _fits(one, search)
    ]
    counts, with_closed = Counter(one.verdict for one in found), source in ("", "served")
    counts += summaries.verdicts(database, search) if with_closed else Counter()
    total = counts[verdict] if verdict else counts.total()
    page, pages = paged(total, ROWS, page)
    found = [one for one in found if verdict in ("", one.verdict)]
    found = in_order(found + (catalog.closed(search, verdict, page * ROWS) if with_closed else []))
    services = summaries.services(database) | {name for one in past for name in one.services}
    filters = {"q": q, "service": service, "verdict": verdict, "label": label, "source": source}
    return visit.page(
        "deployments.html",
        rows=[
            (one, agreement(scores.get(one.id, {}).values()))
            for one in found[(page - 1) * ROWS : page * ROWS]
        ],
        total=total,
        counts=counts,
        is_empty=not services,
        open_now=len(running),
        services=sorted(services),
        filters=filters,
        link=partial(links.path, **filters),
        page=page,
        pages=pages,
        switches=modes.modes(engine.database),
        only_samples=not (past or summaries.has_real(database)),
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
    coverages = visit.stores.coverages.of(sorted(known), entries, lake)
    return visit.page(
        "services.html",
        coverages=coverages,
        unseen=Counter(gap for one in coverages.values() for gap in one.not_covered).most_common(),
        names=sorted(known),
        strangers=sorted(set(switches) - known - {""}),
        deployed=deployed,
        rollbacks=Counter(
            name for one in entries if one.verdict == "rollback" for name in one.services
        ),
        incidents=Counter(
            {
                name: len(standing(rows, "incident"))
                for name, rows in labelled_ranges(database, lake).items()
            }
        ),
        latest={name: one for one in reversed(entries) for name in one.services},
        watched=watched,
        modes=switches,
        problems=filter(None, [lake.problem]),
    )
