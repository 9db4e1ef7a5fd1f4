"""Watching a service between deployments, and the alarms that this raises."""

import time
from functools import partial
from typing import Literal

from fastapi import APIRouter, Request

from rollwatch.core.dates import parse_time
from rollwatch.core.time import iso
from rollwatch.errors import ConflictError
from rollwatch.service.deployments.clock import stale_seconds
from rollwatch.service.deployments.verdicts import Answer, SeriesEvidence
from rollwatch.service.http.auth import Reader, WatchKeeper
from rollwatch.service.http.bodies import series_body
from rollwatch.service.http.dependencies import (
    EngineDep,
    PathName,
    WatcherDep,
    content_type,
    executors_of,
    payloads_of,
)
from rollwatch.service.http.errors import REFUSALS
from rollwatch.service.http.histories import MSGPACK
from rollwatch.service.http.payloads import ServicePointsBody, WatchBody, Watching
from rollwatch.settings.service import ServiceSettings
from rollwatch.store import late_faults, watches
from rollwatch.store.late_faults import Began
from rollwatch.store.points import Points
from rollwatch.store.watches import Watch

router = APIRouter(prefix="/v1/services", tags=["services"], responses=REFUSALS)
Condition = Literal["waiting", "normal", "alarm"]


class WatchStatus(Answer):
    service: str
    status: Condition
    reason: str
    score: float | None
    """At the newest scored step."""
    threshold: float | None
    scored_until: str | None
    """Points from before this time come too late, and are left out."""
    detector_version: str | None
    deployment_id: str | None
    """The release that it was begun for. Null if a person began it."""


class AlarmRange(Answer):
    start: str
    end: str
    peak: float
    threshold: float
    detector_version: str
    evidence: list[SeriesEvidence]
    rule: str
    explanation: str
    deployment_id: str | None
    """The release after which it found harm, if it did."""
    began: Began | None
    """Whether that began before the release, with it, or some time after it."""


class AlarmList(Answer):
    service: str
    alarms: list[AlarmRange]


class Stopped(Answer):
    service: str


def _condition(watch: Watch, settings: ServiceSettings) -> tuple[Condition, str]:
    if watch.outage:
        return "waiting", f"The latest poll failed: {watch.outage}"
    if watch.last_point_at is None or not watch.observed:
        return "waiting", "The newest step has no values, or too little past to be judged by."
    if time.time() - watch.last_point_at > stale_seconds(watch.step_seconds, settings):
        return "waiting", f"No new point has arrived since {iso(watch.last_point_at)}."
    if watch.alarming and watch.deployment_id:
        return "alarm", f"The newest step shows harm after the release {watch.deployment_id}."
    if watch.alarming:
        return "alarm", "The newest step's score has reached the threshold."
    if watch.deployment_id:
        return "normal", f"The newest step shows no harm after the release {watch.deployment_id}."
    return "normal", "The newest step's score is under the threshold."


def _status(watch: Watch, settings: ServiceSettings) -> WatchStatus:
    status, reason = _condition(watch, settings)
    return WatchStatus(
        service=watch.service,
        status=status,
        reason=reason,
        score=watch.score,
        threshold=watch.threshold,
        scored_until=None if watch.scored_until is None else iso(watch.scored_until),
        detector_version=watch.detector_version,
        deployment_id=watch.deployment_id,
    )


@router.put("/{service:path}/watch", openapi_extra=WatchBody.described(MSGPACK))
async def start_watch(
    service: PathName, caller: WatchKeeper, engine: EngineDep, watcher: WatcherDep, request: Request
) -> WatchStatus:
    """Has the champion detector watch a service. Repeating this changes nothing."""

    def start(asked: Watching) -> Watch:
        return watcher.start(service, *asked, caller)

    parse = partial(payloads_of(request).watching, service, content_type(request))
    watch = await executors_of(request).opening(partial(series_body, request), parse, start)
    return _status(watch, engine.settings.service)


@router.get("/{service:path}/watch")
def watch_status(
    service: PathName, caller: Reader, engine: EngineDep, watcher: WatcherDep
) -> WatchStatus:
    """What the detector makes of a service's newest step."""
    return _status(watcher.find_or_begin(service), engine.settings.service)


@router.delete("/{service:path}/watch")
def stop_watch(service: PathName, caller: WatchKeeper, watcher: WatcherDep) -> Stopped:
    """Stops watching a service. Its alarms stay."""
    watcher.stop(service, caller)
    return Stopped(service=service)


@router.post("/{service:path}/observations", openapi_extra=ServicePointsBody.described())
async def observe_service(
    service: PathName, caller: WatchKeeper, engine: EngineDep, watcher: WatcherDep, request: Request
) -> WatchStatus:
    """Stores a watched service's points, and scores the steps that they complete."""

    def observe(points: Points) -> Watch:
        caller.check_writes_watch(watch := watcher.find_or_begin(service))
        if (source := watch.source) != "push":
            raise ConflictError(f"the service {service!r} gets its points from {source.title()}")
        return watcher.observe(service, points)

    parse = partial(payloads_of(request).service_points, service)
    watch = await executors_of(request).run(await series_body(request), parse, observe)
    return _status(watch, engine.settings.service)


@router.get("/{service:path}/alarms")
def list_alarms(
    service: PathName,
    caller: Reader,
    engine: EngineDep,
    watcher: WatcherDep,
    since: str | None = None,
    until: str | None = None,
) -> AlarmList:
    """A service's alarm ranges with their explanations, oldest first."""
    zone = engine.settings.data.timezone
    first = parse_time(since, zone, "since") if since else None
    last = parse_time(until, zone, "until") if until else None
    found = watches.alarms(engine.database, service, first, last)
    if not (found or watches.alarms(engine.database, service)):
        # An empty list for a name that nobody watches would read as health.
        watcher.find_or_begin(service)
    faults = late_faults.find(engine.database, service=service)
    named = (
        next((one for one in faults if one.start < alarm.end and alarm.start < one.end), None)
        for alarm in found
    )
    ranges = [
        AlarmRange(
            start=iso(alarm.start),
            end=iso(alarm.end),
            peak=alarm.peak,
            threshold=alarm.threshold,
            detector_version=alarm.detector_version,
            evidence=[SeriesEvidence(**each) for each in alarm.evidence],
            rule=alarm.rule,
            explanation=alarm.sentence,
            deployment_id=fault.deployment_id if fault else None,
            began=fault.began if fault else None,
        )
        for alarm, fault in zip(found, named, strict=True)
    ]
    return AlarmList(service=service, alarms=ranges)
