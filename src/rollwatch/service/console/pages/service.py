"""One service: its metrics and alarms, and marks on ranges of its time."""

import time
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, Form, Response
from fastapi.responses import JSONResponse

from rollwatch.admin import memory
from rollwatch.admin.names import known_services
from rollwatch.core import links
from rollwatch.core.dates import parse_time
from rollwatch.core.time import DAY, first_slot
from rollwatch.core.wording import duration
from rollwatch.errors import InputError, NotFoundError
from rollwatch.explain.alarm import explain_alarm
from rollwatch.service.console.catalog import Lake
from rollwatch.service.console.context import (
    LAST_SECOND,
    Comment,
    From,
    Labeler,
    Moment,
    Named,
    Page,
    Signature,
    Subject,
    To,
    Viewer,
    Visit,
    paged,
)
from rollwatch.service.console.pages.deployment import SCORE, Wanted, row_of
from rollwatch.service.console.rendering import when
from rollwatch.service.console.timelines import Span, Timeline, alarms_of, labelled_ranges
from rollwatch.store import deployments, feedback, watches

router = APIRouter()
KEY_KINDS = ("errors", "success", "latency", "traffic")
MOST_KEY_METRICS = 4
LEAST_STEPS_AROUND = 90
TABLE_ROWS = 200
LONGEST_MARK_DAYS = 60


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
    alarms, labelled = alarms_of(engine, timeline), labelled_ranges(engine, lake, name)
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
        alarms=[(span, next(filter(span.overlaps, labelled), None)) for span in alarms],
        labelled=labelled,
        chosen=chosen,
        explanation=explanation,
        during=during,
        overlay=_overlay(timeline, alarms + labelled, chosen),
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
    page, pages = paged(len(slots), TABLE_ROWS, page)
    rows = []
    for slot in slots[(page - 1) * TABLE_ROWS : page * TABLE_ROWS]:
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


def _check_range(timeline: Timeline, first: int, last: int) -> None:
    """A range that reaches far beyond the data, or lasts for months, is a slip of the finger."""
    (oldest, newest), service = timeline.extent, timeline.frame.service
    held = f"{service} has data from {when(oldest)} to {when(newest)} UTC"
    if first >= last:
        return
    if last <= oldest or first >= newest:
        raise InputError(f"That range holds no data: {held}.")
    if first < oldest - DAY or last > newest + DAY:
        raise InputError(f"That range lasts {duration(last - first)}, but {held}. Check the dates.")
    if last - first > LONGEST_MARK_DAYS * DAY:
        raise InputError(f"A mark lasts at most {LONGEST_MARK_DAYS} days. Check the dates.")


def _why_unlearnable(visit: Visit, timeline: Timeline) -> str:
    """Training only sees a mark if the service's series reach the lake."""
    lake, service = visit.stores.catalog.lake(), timeline.frame.service
    if service in lake.dataset.services:
        return ""
    if watches.find(visit.engine.database, service) is None:
        return f"Only the rollouts of {service} are stored, so no detector can learn from it."
    if lake.revision and timeline.frame.step_seconds > lake.dataset.step_seconds:
        return f"The step of {service} is coarser than the lake's, so nothing can learn from it."
    return ""


@router.post("/mark")
def add_mark(
    visit: Labeler,
    service: Subject,
    start: Subject,
    end: Subject,
    kind: Annotated[Literal["incident", "false_alarm"], Form()],
    metrics: Annotated[tuple[str, ...], Form()] = (),
    comment: Comment = "",
    name: Signature = "",
) -> Response:
    lake = visit.stores.catalog.lake()
    timeline = visit.stores.timelines.of(service, lake)
    first, last = (
        parse_time(start, place="The start of the range"),
        parse_time(end, place="The end of the range"),
    )
    _check_range(timeline, first, last)
    at_fault = [one for one in metrics if one in timeline.frame.metrics and kind == "incident"]
    author = visit.author(name)
    feedback.add_mark(visit.engine.database, service, first, last, kind, author, at_fault, comment)
    if kind == "incident":
        note = "Marked as an incident. The next training run will use it."
    elif any(
        span.kind == "incident" and span.overlaps(Span(first, last, kind))
        for span in labelled_ranges(visit.engine, lake, service)
    ):
        note = "Marked as a false alarm, but it overlaps an incident, which still stands."
    else:
        note = "Marked as a false alarm. The next training run will take it as normal."
    address = links.path("service", name=service, start=first, end=last)
    if warning := _why_unlearnable(visit, timeline):
        note = f"{note.partition('. ')[0].rstrip('.')}."
    return visit.done(address, note, name, warning)


@router.post("/unmark")
def remove_mark(
    visit: Labeler, service: Subject, mark: Annotated[int, Form(ge=0, le=2**31 - 1)]
) -> Response:
    feedback.remove_mark(visit.engine.database, mark, visit.author(visit.name))
    return visit.done(links.service_path(service), "Removed the mark.")
