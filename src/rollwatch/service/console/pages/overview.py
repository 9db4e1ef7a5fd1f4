"""Whether the judge has earned trust: the backtest by service, and how it has done since."""

from functools import partial
from typing import Literal

from fastapi import APIRouter, Response

from rollwatch.core import links
from rollwatch.errors import NotFoundError, RollwatchError
from rollwatch.service.console.context import Moment, Page, Promoter, Viewer, paged
from rollwatch.service.console.listing import Filters, Label, Verdict, label_of, verdicts_in
from rollwatch.service.console.trends import KINDS, trend_of
from rollwatch.store import modes, outbox, overrides, readings

router = APIRouter()
READINGS_SHOWN, OVERRIDES_SHOWN, ROWS = 45, 10, 50
OTHER = ("unlabelled", "disputed", "unsure")


@router.get("/overview")
def show_overview(visit: Viewer) -> Response:
    # The backtest's modules would slow the service's start.
    from rollwatch.service.console import backtests

    engine, catalog = visit.engine, visit.stores.catalog
    database, lake = engine.database, catalog.lake()
    entries, scores = catalog.entries(lake), catalog.scores(lake)
    running, problem = visit.stores.backtests.state()
    problems = [f"The backtest failed: {problem}."] if problem else []
    try:
        backtest = backtests.current(engine.settings, entries, scores)
    except (RollwatchError, OSError) as error:
        backtest, problems = None, [*problems, str(error)]
    # A healthy deployment's row is pruned and a rollback's is not, so no rate can be given.
    judged = Filters(source="judged")
    live = [
        (one.start, str(one.verdict), label_of(one.id, scores))
        for one in ([] if catalog.only_samples() else entries)
        if judged.fits(one, scores)
    ]
    problems += [
        f"The last notification to {one.name} failed: {one.problem}."
        for one in outbox.standings(database)
        if one.problem
    ]
    if engine.settings_state.problem:
        problems.append(f"The settings stay as they were: {engine.settings_state.problem}.")
    if waiting := engine.settings_state.needs_restart:
        problems.append(f"These settings apply after a restart: {', '.join(waiting)}.")
    return visit.page(
        "overview.html",
        backtest=backtest,
        # One that an earlier release stored says nothing of what it could not see.
        coverages=visit.coverages(
            row["service"]
            for row in (backtest.services if backtest else ())
            if "not_covered" not in row
        ),
        running=running,
        has_past=bool(lake.deployments or engine.settings.source_name),
        kinds=KINDS,
        live_trend=trend_of(live),
        live_link=judged.link,
        past_link=partial(links.path, "backtest"),
        past_trend=backtest and trend_of(backtest.trend),
        drift=readings.latest(database, "drift", READINGS_SHOWN),
        overrides=overrides.trail(database, OVERRIDES_SHOWN),
        modes=modes.by_service(database),
        problems=problems,
    )


@router.get("/backtest")
def list_releases(
    visit: Viewer,
    service: str = "",
    verdict: Verdict = "",
    label: Label | Literal["other"] = "",
    since: Moment = None,
    page: Page = 1,
) -> Response:
    from rollwatch.service.console import backtests

    catalog = visit.stores.catalog
    lake = catalog.lake()
    backtest = backtests.current(visit.engine.settings, catalog.entries(lake), catalog.scores(lake))
    if backtest is None or not backtest.releases:
        raise NotFoundError("No backtest's releases are on record. Run one from the overview.")
    rows = [
        (one, said)
        for one in backtest.releases[::-1]
        for said in [backtests.label_in(one.known, one.known_by)]
        if service in ("", *one.services)
        and (not verdict or one.verdict in verdicts_in(verdict))
        and (said in OTHER if label == "other" else label in ("", said))
        and one.start >= (since or 0)
    ]
    part, page, pages = paged(len(rows), ROWS, page)
    asked = {"service": service, "verdict": verdict, "label": label, "since": since}
    return visit.page(
        "backtest.html",
        **asked,
        link=partial(links.path, "backtest", **asked),
        backtest=backtest,
        rows=rows[part],
        total=len(rows),
        page=page,
        pages=pages,
    )


@router.post("/backtest")
def run_backtest(visit: Promoter) -> Response:
    visit.stores.backtests.start()
    return visit.done(links.path("overview"), "")
