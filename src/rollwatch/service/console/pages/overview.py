"""Whether the judge has earned trust: the backtest by service, and how it has done since."""

from fastapi import APIRouter, Response

from rollwatch.core import links
from rollwatch.core.agreement import agreement
from rollwatch.errors import RollwatchError
from rollwatch.evaluation.backtest import stored
from rollwatch.service.console.context import Promoter, Viewer
from rollwatch.service.console.trends import KINDS, trend_of
from rollwatch.store import modes, outbox, overrides, readings

router = APIRouter()
KNOWN = {"faulty": "harmful", "normal": "harmless"}
READINGS_SHOWN, OVERRIDES_SHOWN = 45, 10


@router.get("/overview")
def show_overview(visit: Viewer) -> Response:
    engine, catalog = visit.engine, visit.stores.catalog
    database, lake = engine.database, catalog.lake()
    running, problem = visit.stores.backtests.state()
    problems = [f"The backtest failed: {problem}."] if problem else []
    try:
        backtest = stored.latest(engine.settings)
    except (RollwatchError, OSError) as error:
        backtest, problems = None, [*problems, str(error)]
    scores = catalog.scores(lake)
    # A healthy deployment's row is pruned and a rollback's is not, so no rate can be given.
    judged = [
        (
            one.start,
            one.verdict == "rollback",
            KNOWN.get(agreement(scores.get(one.id, {}).values()), ""),
        )
        for one in catalog.entries(lake)
        if one.state != "ingested" and not one.is_sample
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
            for row in (backtest or {}).get("services", ())
            if "not_covered" not in row
        ),
        running=running,
        has_past=bool(lake.deployments or engine.settings.source_name),
        kinds=KINDS,
        live_trend=trend_of(judged),
        past_trend=backtest and trend_of(backtest["releases"]),
        drift=readings.latest(database, "drift", READINGS_SHOWN),
        overrides=overrides.trail(database, OVERRIDES_SHOWN),
        modes=modes.by_service(database),
        problems=problems,
    )


@router.post("/backtest")
def run_backtest(visit: Promoter) -> Response:
    visit.stores.backtests.start()
    return visit.done(links.path("overview"), "")
