"""One service: its metrics, its alarms and its labelled ranges."""

import time
from fnmatch import fnmatchcase
from typing import Any, get_args

import numpy as np
from fastapi import APIRouter, Response
from fastapi.responses import JSONResponse

from rollwatch.admin import memory
from rollwatch.admin.names import known_services
from rollwatch.core import links
from rollwatch.core.marks import MarkKind
from rollwatch.core.time import first_slot
from rollwatch.errors import NotFoundError
from rollwatch.explain.alarm import explain_alarm
from rollwatch.service.console.catalog import Lake
from rollwatch.service.console.context import (
    LAST_SECOND,
    From,
    Moment,
    Named,
    Page,
    To,
    Viewer,
    Visit,
    paged,
)
from rollwatch.service.console.labelled_ranges import labelled_ranges, standing
from rollwatch.service.console.pages.deployment import SCORE, Wanted, row_of
from rollwatch.service.console.timelines import Span, Timeline, alarms_of
from rollwatch.store import deployments

router = APIRouter()
KEY_KINDS = ("errors", "success", "latency", "traffic")
MOST_KEY_METRICS = 4
LEAST_STEPS_AROUND = 90
TABLE_ROWS = 200


def _key_rows(timeline: Timeline, patterns: tuple[str, ...]) -> list[int]:
    if patterns:
        metrics = enumerate(timeline.frame.metrics)
        return [row for row, name in metrics if any(fnmatchcase(name, one) for one in patterns)]
    rows = [int(row) for kind in KEY_KINDS for row in np.flatnonzero(timeline.roles.of_kind(kind))]
    return rows[:MOST_KEY_METRICS] or list(range(min(len(timeline.values), 2)))


def _overlay(timeline: Timeline, spans: list[Span], chosen: Span | None) -> dict[str, Any]:
    name, step, home = timeline.frame.service, timeline.frame.step_seconds, timeline.extent
    drawn = [
        {
            "start": span.start,
            "end": span.end,
            "kind": span.kind,
            "href": links.path("service", name=name, start=span.start, end=span.end),
        }
        for span in spans
    ]
    if chosen is not None:
        drawn.append({"start": chosen.start, "end": chosen.end, "kind": "chosen"})
        around = max(chosen.end - chosen.start, LEAST_STEPS_AROUND * step)
        home = max(chosen.start - 2 * around, 0), chosen.end + around
    return {
        "source": links.path("service/series", name=name),
        "step": step,
        "home": home,
        "moments": [],
        "spans": drawn,
    }


def _memory(visit: Visit, lake: Lake, name: str) -> dict[str, Any]:
    database = visit.engine.database
    held = memory.of_service(database, visit.engine.settings, name, time.time())
    ids = [one["deployment_id"] for one in held["releases"]]
    with_pages = deployments.existing(database, ids) | (lake.deployments.keys() & ids)
    return {"memory": held, "with_pages": with_pages}


@router.get("/service")
def show_service(visit: Viewer, name: Named, start: Moment = None, end: Moment = None) -> Response:
    engine, lake = visit.engine, visit.stores.catalog.lake()
    try:
        timeline = visit.stores.timelines.of(name, lake)
    except NotFoundError:
        if lake.problem or name not in known_services(engine.settings, engine.database):
            raise
        return visit.page("unmeasured.html", name=name, **_memory(visit, lake, name))
    metrics = timeline.frame.metrics
    alarms = alarms_of(engine, timeline)
    labelled = labelled_ranges(engine.database, lake).get(name, [])
    drawn = [Span(*part, one.kind) for one in labelled for part in one.parts]
    chosen, explanation, during, at_fault = None, None, [], []
    if start is not None and end is not None and start < end:
        chosen = Span(start, end, "chosen")
        explanation = explain_alarm(timeline.frame, start, end, engine.settings.decision)
        at_fault = [metrics.index(item.metric) for item in explanation.evidence]
        during = [
            one
            for one in visit.stores.catalog.entries(lake)
            if name in one.services and one.start < end and start < one.end
        ]
    pinned = _key_rows(timeline, engine.settings.console.key_metrics)
    return visit.page(
        "service.html",
        name=name,
        timeline=timeline,
        coverage=visit.coverages([name]).get(name),
        detector=engine.models.version("detector"),
        pinned=pinned,
        others=[
            row for row in dict.fromkeys([*at_fault, *range(len(metrics))]) if row not in pinned
        ],
        alarms=[(span, next(filter(span.overlaps, drawn), None)) for span in alarms],
        labelled={kind: standing(labelled, kind) for kind in get_args(MarkKind)},
        covered=[one for one in labelled if not one.parts],
        said_of_chosen=sorted({span.kind for span in drawn if chosen and chosen.overlaps(span)}),
        chosen=chosen,
        explanation=explanation,
        during=during,
        overlay=_overlay(timeline, alarms + drawn, chosen),
        **_memory(visit, lake, name),
    )


@router.get("/service/series")
def service_series(visit: Viewer, name: Named, wanted: Wanted, start: From, to: To) -> Response:
    timeline = visit.stores.timelines.of(name, visit.stores.catalog.lake())
    return JSONResponse(
        [
            timeline.score_chart(start, to)
            if one == SCORE
            else timeline.series_chart(row_of(one, len(timeline.values)), start, to)
            for one in wanted
        ]
    )


@router.get("/service/table")
def show_table(
    visit: Viewer, name: Named, start: From = 0, to: To = LAST_SECOND, page: Page = 1
) -> Response:
    timeline = visit.stores.timelines.of(name, visit.stores.catalog.lake())
    frame, step, scores = timeline.frame, timeline.frame.step_seconds, timeline.scores
    slots = range(
        max(first_slot(start, step), frame.first_slot), min(first_slot(to, step), frame.end_slot)
    )
    part, page, pages = paged(len(slots), TABLE_ROWS, page)
    rows = []
    for slot in slots[part]:
        values, score = timeline.values[:, slot - frame.first_slot], None
        if scores is not None:
            place = slot * step // scores.step_seconds - scores.first_slot
            if 0 <= place < len(scores.scores) and scores.observed[place]:
                score = float(scores.scores[place])
        unusual = (values < timeline.usual[:, 0]) | (values > timeline.usual[:, 1])
        rows.append((slot * step, score, list(zip(values.tolist(), unusual, strict=True))))
    shown = {"from_": slots.start * step, "to": slots.stop * step} if slots else {}
    return visit.page(
        "table.html", name=name, timeline=timeline, rows=rows, page=page, pages=pages, shown=shown
    )
