"""The labelling queue."""

import time
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Annotated, Literal

from fastapi import APIRouter, Form, Query, Response

from rollwatch.admin import labels, memory
from rollwatch.core.agreement import agreement
from rollwatch.core.memory import Span
from rollwatch.core.records import SCORE_NAMES
from rollwatch.errors import NotFoundError
from rollwatch.models.ranking import Candidate, rank
from rollwatch.service.console.catalog import Entry, Scores
from rollwatch.service.console.context import Labeler, Signature, Subject, Viewer, Visit
from rollwatch.service.console.pages.deployment import describe
from rollwatch.store import deployments, feedback, late_faults

router = APIRouter()
SHOWN_AHEAD = 10
Queue = Literal["new", "disputed", "doubtful", "mine"]


def _failed_late(visit: Visit, entries: Sequence[Entry]) -> list[str]:
    spans = defaultdict(list)
    for span in late_faults.spans(visit.engine.database):
        spans[span.service].append(span)
    return [
        one.id
        for one in entries
        for name in one.services
        if any(map(Span(name, one.start, one.end).is_same, spans.get(name, ())))
    ]


def _most_useful_first(
    visit: Visit, entries: Sequence[Entry], scores: Mapping[str, Scores]
) -> dict[str, str]:
    """Unlabelled deployments, each with the reason for its place. Unscored ones come last."""
    ready = [
        one
        for one in entries
        if one.id not in scores and (one.state != "open" or one.verdict == "rollback")
    ]
    labelled = Counter(name for one in entries if one.id in scores for name in one.services)
    # Every model takes a step of one second, so this is the serving one.
    threshold = visit.engine.models.assign(1, {}).judge.threshold
    scored = (Candidate(one.id, one.services, one.score) for one in ready if one.score is not None)
    ranked = {one.deployment_id: one.why for one in rank(scored, threshold, labelled)}
    ranked |= {one.id: "not scored yet" for one in ready if one.score is None}
    late = dict.fromkeys(_failed_late(visit, ready), "a late fault followed it")
    return late | {id: why for id, why in ranked.items() if id not in late}


@router.get("/label")
def show_queue(
    visit: Viewer,
    queue: Queue = "new",
    id: Annotated[str, Query(pattern=r"^[^\x00]*$")] = "",
    reveal: bool = False,
    previous: str = "",
) -> Response:
    catalog = visit.stores.catalog
    lake = catalog.lake()
    entries, scores = catalog.entries(lake), catalog.scores(lake)
    reasons = _most_useful_first(visit, entries, scores)
    labelled, me = [one.id for one in entries if one.id in scores], visit.labeler()
    queues = {
        "new": list(reasons),
        "disputed": [one for one in labelled if agreement(scores[one].values()) == "disputed"],
        "mine": [one for one in labelled if me in scores[one]],
    }
    by_id, doubts = {one.id: one for one in entries}, {}
    # It takes the whole report, so it is only made for those who ask for it.
    if queue == "doubtful":
        found = labels.report(visit.engine.database, visit.engine.settings).queue
        doubts = {one.deployment_id: one for one in found if one.deployment_id in by_id}
        queues[queue] = list(doubts)
    waiting = queues[queue]
    id = id or next(iter(waiting), "")
    place = waiting.index(id) + 1 if id in waiting else 0
    ahead = (waiting[place:] + waiting[: max(place - 1, 0)])[:SHOWN_AHEAD]
    return visit.page(
        "labelling.html",
        **(describe(visit, id, blind=not reveal) if id else {"id": None}),
        queue=queue,
        sizes={name: len(ids) for name, ids in queues.items()},
        ahead=[by_id[one] for one in ahead],
        why=reasons.get(id) if reveal else None,
        doubt=doubts.get(id),
        previous=previous,
    )


@router.post("/label")
def put_label(
    visit: Labeler,
    id: Subject,
    score: Annotated[int, Form(ge=-1, le=3)],
    name: Signature = "",
    next: Annotated[str, Form()] = "",
) -> Response:
    database = visit.engine.database
    if deployments.find(database, id) is None and id not in visit.stores.catalog.lake().deployments:
        raise NotFoundError(f"There is no deployment {id!r}.")
    feedback.put_label(
        database, id, visit.labeler(name), score, visit.author(name), visit.labeler("")
    )
    note = f"Labelled {id} as {SCORE_NAMES[score].lower()}."
    if forgiven := memory.forgiven_by(database, visit.engine.settings, id, time.time()):
        more = f", and {len(forgiven) - 1} more series" * (len(forgiven) > 1)
        note += f" That forgives {forgiven[0]}{more}."
    return visit.done(next, note, name)


@router.post("/unlabel")
def remove_label(visit: Labeler, id: Subject, next: Annotated[str, Form()] = "") -> Response:
    feedback.remove_label(visit.engine.database, id, visit.labeler(), visit.author(visit.name))
    return visit.done(next, f"Removed your label from {id}.")


@router.post("/false-alarm")
def mark_late_alarm(
    visit: Labeler,
    service: Subject,
    start: Annotated[int, Form()],
    name: Signature = "",
    next: Annotated[str, Form()] = "",
) -> Response:
    """Unlike other marks it needs no series, which go when the release's watch ends."""
    database = visit.engine.database
    for fault in late_faults.find(database, service=service):
        if fault.start == start:
            span = service, fault.since, fault.end
            feedback.add_mark(database, *span, "false_alarm", visit.author(name))
            return visit.done(next, "Marked as a false alarm.", name)
    raise NotFoundError(f"There is no such alarm on {service!r}.")
