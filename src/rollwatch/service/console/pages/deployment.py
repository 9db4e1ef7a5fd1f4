"""One deployment: its verdict, the reason, and the series behind it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Query, Response
from fastapi.responses import JSONResponse

from rollwatch.admin import labels, memory
from rollwatch.core import links
from rollwatch.core.agreement import agreement
from rollwatch.core.memory import Span
from rollwatch.core.records import SeriesKey
from rollwatch.core.slices import slice_of
from rollwatch.decision.blame.past import graph_of
from rollwatch.decision.blame.ruling import Suspect
from rollwatch.decision.checks import Check, Notice, warnings_in
from rollwatch.errors import NotFoundError
from rollwatch.explain.records import Explanation
from rollwatch.labels.bot import Bot
from rollwatch.labels.votes import FOLLOWED
from rollwatch.service.console import call_graph
from rollwatch.service.console.call_graph import Other
from rollwatch.service.console.catalog import Lake
from rollwatch.service.console.context import From, Named, To, Viewer, Visit
from rollwatch.service.console.replays import Replay
from rollwatch.service.console.slices import tables_of
from rollwatch.service.deployments import situation
from rollwatch.service.deployments.account import timeline_of
from rollwatch.service.deployments.after_release import after_release, sentence_of
from rollwatch.service.deployments.situation import Story
from rollwatch.service.deployments.verdicts import Link, LogSample
from rollwatch.store import deployments, feedback, late_faults, modes, neighbours, overrides
from rollwatch.store.deployments import Record

router = APIRouter()
SCORE = "score"
LEAST_STEPS_BEFORE = 30
SLICES_CHARTED = 6
Version = Annotated[int | None, Query(ge=1, le=2**31)]
Wanted = Annotated[list[str], Query(alias="series", max_length=100)]


@dataclass(frozen=True)
class Judgement:
    verdict: str
    score: float
    threshold: float
    reason: str
    decided_at: int | None
    explanation: Explanation
    version: str | None
    replayed: bool
    checks: list[Check]
    warnings: list[Notice]
    suspect: Suspect | None
    links: Sequence[Link] = ()
    log_samples: Sequence[LogSample] = ()
    story: Story | None = None


def _said_live(visit: Visit, record: Record) -> Judgement:
    said = (story := visit.engine.story(record)).said
    return Judgement(
        verdict=said.verdict,
        score=said.score,
        threshold=said.threshold,
        reason=said.reason,
        decided_at=record.decided_at,
        explanation=Explanation.from_json(record.explanation) if said.evidence else Explanation(),
        version=said.model_version,
        replayed=False,
        checks=said.checks,
        warnings=said.warnings,
        suspect=said.suspect,
        links=said.links,
        log_samples=said.log_samples,
        story=story,
    )


def _said_in_replay(replay: Replay) -> Judgement:
    session, notice = replay.session, replay.assignment.notice
    said, checks = replay.ruling.assessment, replay.ruling.checks(session)
    explained = said.verdict == "rollback" or said.findings
    return Judgement(
        verdict=said.verdict,
        score=said.score,
        threshold=said.threshold,
        reason=f"{said.reason} {notice}." if notice else said.reason,
        decided_at=None if said.decided_step is None else session.time_of(said.decided_step),
        explanation=replay.explanation if explained else Explanation(),
        version=replay.assignment.version,
        replayed=True,
        checks=checks,
        warnings=warnings_in(checks, replay.ruling.notices),
        suspect=replay.ruling.suspect,
    )


def _bots_word(visit: Visit, lake: Lake, id: str) -> str:
    if not visit.engine.settings.labels.bot.enabled:
        return "Turned off"
    if id not in lake.deployments:
        return "No label yet: it labels after the next ingest"
    deployment = lake.deployments[id]
    dataset = replace(lake.dataset, late_faults=late_faults.spans(visit.engine.database))
    if (bot := Bot(dataset, visit.engine.settings)).failed_late(deployment):
        return "Likely harmful: a late fault followed"
    if doubt := bot.suspicion(deployment):
        return f"Likely harmful: {FOLLOWED.get(str(doubt.basis), 'by its outcome')}"
    if not bot.calls_normal(deployment):
        return "No label: it fails one of the bot's rules"
    return (
        "Normal"
        if deployment.split == "train"
        else "Normal (held out, so only people's labels count)"
    )


def _overlay(
    replay: Replay, id: str, version: int | None, decided_at: int | None
) -> dict[str, Any]:
    session = replay.session
    steps = max(session.live.shape[1], 1)
    moments = [{"time": session.time_of(0), "kind": "start"}]
    if decided_at is not None:
        moments.append({"time": decided_at, "kind": "decision"})
    return {
        "source": links.path("deployment/series", id=id, version=version),
        "step": session.step_seconds,
        "home": [session.time_of(-max(steps, LEAST_STEPS_BEFORE)), session.time_of(steps)],
        # The page redraws its charts when anything here changes.
        "points": int(np.isfinite(session.live).sum()),
        "moments": moments,
        "spans": [],
    }


def _others(replay: Replay, at_fault: Sequence[int]) -> list[int]:
    """Every whole series, and the few slices that moved most. Their tables lead to the rest."""
    rows = [row for row in replay.order if row not in at_fault]
    slices = replay.session.roles.slicing.slices
    left_out = set([row for row in rows if slices[row]][SLICES_CHARTED:])
    return [row for row in rows if row not in left_out]


def _slices(shown: dict[str, Any], service: str, metric: str) -> dict[str, Any]:
    """The tables of slices, and the series of the one that `metric` is of."""
    said, chosen = shown["judgement"], slice_of(metric)
    charted = [
        row
        for row, key in enumerate(shown["series"] if chosen else ())
        if key.service == service
        and (one := slice_of(key.metric))
        and chosen
        and one[1:3] == chosen[1:3]
    ]
    return {
        "slices": tables_of(said.checks),
        "chosen": chosen,
        "of_chosen": sorted(charted, key=lambda row: shown["series"][row].metric != metric),
        "queries": {(one.service, one.metric): one for one in said.links if one.metric},
        "samples": {(one.service, one.metric): one.line for one in said.log_samples},
    }


def _after_release(visit: Visit, id: str, record: Record | None, said: str) -> dict[str, Any]:
    """A late fault outlasts the deployment's row, and is then found by the release's time."""
    engine = visit.engine
    subject = record.as_deployment if record else visit.stores.catalog.lake().deployments[id]
    faults = [
        fault
        for service in subject.services
        for fault in late_faults.find(engine.database, service=service)
        if (record and fault.deployment_id == id)
        or (not record and fault.release.is_same(Span(service, subject.start, subject.end)))
    ]
    return {
        "watched": after_release(engine.database, record, engine.clock()) if record else [],
        "late_faults": [(one, sentence_of(one)) for one in faults],
        "counts_against": said != "normal" and any(one.counts for one in faults),
    }


def describe(
    visit: Visit, id: str, version: int | None = None, blind: bool = False
) -> dict[str, Any]:
    """All that a page shows of a deployment. With `blind`, nothing gives the verdict away."""
    engine, catalog = visit.engine, visit.stores.catalog
    lake, record = catalog.lake(), deployments.find(engine.database, id)
    replay = visit.stores.replays.of(id, record, lake, version)
    subject = record or lake.deployments[id]
    if record is not None and (version is None or replay is None):
        judgement = _said_live(visit, record)
    else:
        assert replay is not None
        judgement = _said_in_replay(replay)
    series = replay.session.series if replay else ()
    rows = {key: row for row, key in enumerate(series)}
    evidence = () if blind else judgement.explanation.evidence
    at_fault = [
        rows[key] for one in evidence if (key := SeriesKey(one.service, one.metric)) in rows
    ]
    scores = catalog.scores(lake).get(id, {})
    return {
        "id": id,
        "subject": subject,
        "record": record,
        "is_open": record is not None and record.state == "open",
        "mode": record and modes.mode_of(engine.database, record),
        "judgement": None if blind else judgement,
        "series": series,
        "counters": replay.session.roles.counter if replay else (),
        "meanings": dict(zip(series, replay.session.roles.meanings, strict=True)) if replay else {},
        "has_control": replay is not None and replay.control is not None,
        "at_fault": at_fault,
        "others": _others(replay, at_fault) if replay else [],
        "overlay": replay
        and _overlay(replay, id, version, None if blind else judgement.decided_at),
        "scores": scores,
        "removable": any(
            one.labeler == visit.labeler() for one in feedback.given_labels(engine.database, id)
        ),
        "labelled": labels.described(engine.database, id, lake.labels_of(id)),
        "in_memory": memory.of_deployment(
            engine.database, engine.settings, id, time.time(), subject.services
        ),
        "has_band": replay is not None and np.isfinite(replay.bands.worse).any(),
        "has_allowance": replay is not None and np.isfinite(replay.bands.forgiven).any(),
        "bot": _bots_word(visit, lake, id),
        **_after_release(visit, id, record, agreement(scores.values())),
    }


def _moment(visit: Visit, id: str, record: Record | None, said: Judgement) -> dict[str, Any]:
    """The other rollouts that ran at the same time, the connected ones first."""
    engine, catalog = visit.engine, visit.stores.catalog
    lake = catalog.lake()
    if record is None:
        subject, graph = lake.deployments[id], graph_of(lake.dataset, engine.settings)
        verdicts = {one.id: one.verdict for one in catalog.ingested(lake)}
        beside = lake.dataset.beside(subject, lake.dataset.services)
        services = subject.services
        others = [Other(one.id, one.services, verdicts.get(one.id)) for one in beside]
    else:
        graph, services = engine.fleet.graph, tuple(record.services)
        found = neighbours.beside(engine.database, record, record.end + record.step_seconds, None)
        others = [Other(one.id, one.services, one.verdict) for one in found]
    near = {*graph.dependencies(services), *graph.callers(services)}
    others.sort(key=lambda one: (near.isdisjoint(one.services), one.verdict != "rollback"))
    worse = {one["service"] for one in said.warnings} & near
    suspect, own = said.suspect and said.suspect["service"], Other(id, services, said.verdict)
    return {"beside": others, "drawing": call_graph.draw(graph, own, others, worse, suspect)}


def _account(visit: Visit, shown: dict[str, Any]) -> dict[str, Any]:
    said: Judgement = shown["judgement"]
    if (story := said.story) is None:
        replayed = situation.of_replay(said.verdict, agreement(shown["scores"].values()))
        words = situation.FAILED_LATE if shown["counts_against"] else replayed
        return {"situation": words, "story": None, "events": []}
    told, override = timeline_of(story), story.override
    return {
        "situation": told.situation,
        "story": story,
        "events": list(zip(story.entries, told.events, strict=True))[::-1],
        "came_with_label": override and overrides.has_label(visit.engine.database, override),
    }


@router.get("/deployment")
def show_deployment(
    visit: Viewer,
    id: Named,
    version: Version = None,
    service: str = "",
    metric: Annotated[str, Query(alias="slice", max_length=2000)] = "",
) -> Response:
    shown = describe(visit, id, version)
    record = shown["record"]
    return visit.page(
        "deployment.html",
        **shown,
        **_moment(visit, id, record, shown["judgement"]),
        **_account(visit, shown),
        **_slices(shown, service, metric),
        slice_path=partial(links.path, "deployment", id=id, version=version),
    )


def row_of(name: str, rows: int) -> int:
    if not (name.isascii() and name.isdigit() and len(name) < 9 and int(name) < rows):
        raise NotFoundError(f"There is no series {name!r}.")
    return int(name)


@router.get("/deployment/series")
def deployment_series(
    visit: Viewer, id: Named, wanted: Wanted, start: From, to: To, version: Version = None
) -> Response:
    record = deployments.find(visit.engine.database, id)
    replay = visit.stores.replays.of(id, record, visit.stores.catalog.lake(), version)
    if replay is None:
        raise NotFoundError(f"The points of deployment {id!r} are no longer kept.")
    return JSONResponse(
        [
            replay.score_chart(start, to)
            if name == SCORE
            else replay.series_chart(row_of(name, len(replay.history)), start, to)
            for name in wanted
        ]
    )
