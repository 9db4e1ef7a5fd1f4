"""The forms that mark a range of a service's time, and take a mark back."""

from collections.abc import Sequence
from typing import Annotated

from fastapi import APIRouter, Form, Response

from rollwatch.core import links
from rollwatch.core.dates import parse_time
from rollwatch.core.marks import MarkKind
from rollwatch.core.time import DAY
from rollwatch.core.wording import duration
from rollwatch.errors import InputError, NotFoundError, StaleError
from rollwatch.service.console.context import Comment, Labeler, Signature, Subject, Visit
from rollwatch.service.console.labelled_ranges import Labelled, labelled_ranges, standing
from rollwatch.service.console.rendering import counted, when
from rollwatch.service.console.timelines import Timeline
from rollwatch.store import feedback, watches

router = APIRouter()
LONGEST_MARK_DAYS = 60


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


def _ranges(visit: Visit, service: str) -> list[Labelled]:
    return labelled_ranges(visit.engine.database, visit.stores.catalog.lake()).get(service, [])


def _beneath(rows: Sequence[Labelled], mark: int) -> int:
    return sum(any(cover.id == mark for cover in one.beneath) for one in rows)


@router.post("/mark")
def add_mark(
    visit: Labeler,
    service: Subject,
    start: Subject,
    end: Subject,
    kind: Annotated[MarkKind, Form()],
    metrics: Annotated[tuple[str, ...], Form()] = (),
    comment: Comment = "",
    name: Signature = "",
) -> Response:
    database = visit.engine.database
    timeline = visit.stores.timelines.of(service, visit.stores.catalog.lake())
    first, last = (
        parse_time(start, place="The start of the range"),
        parse_time(end, place="The end of the range"),
    )
    _check_range(timeline, first, last)
    at_fault = [one for one in metrics if one in timeline.frame.metrics and kind == "incident"]
    author = visit.author(name)
    id = feedback.add_mark(database, service, first, last, kind, author, at_fault, comment)
    rows, warning = _ranges(visit, service), _why_unlearnable(visit, timeline)
    incidents = (part for one in standing(rows, "incident") for part in one.parts)
    if kind == "incident":
        note, use = "Marked as an incident.", "The next training run will use it."
    elif any(since < last and first < until for since, until in incidents):
        note, use = "Marked as a false alarm.", "It overlaps an incident, which still stands."
    else:
        note, use = "Marked as a false alarm.", "The next training run will take it as normal."
    note += "" if warning else f" {use}"
    if covered := _beneath(rows, id):
        note += f" It covers {counted(covered, 'earlier range')}. Removing it undoes that."
    address = links.path("service", name=service, start=first, end=last)
    return visit.done(address, note, name, warning)


@router.post("/unmark")
def remove_mark(
    visit: Labeler, service: Subject, mark: Annotated[int, Form(ge=0, le=2**31 - 1)]
) -> Response:
    address, covered = links.service_path(service), _beneath(_ranges(visit, service), mark)
    try:
        feedback.remove_mark(visit.engine.database, mark, visit.author(visit.name))
    except (NotFoundError, StaleError) as error:
        return visit.done(address, "", warning=f"Nothing was removed: {error}.")
    uncovered = f" That uncovers {counted(covered, 'earlier range')}." if covered else ""
    return visit.done(address, f"Removed the mark.{uncovered}")
