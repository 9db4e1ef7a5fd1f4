"""Puts what a watch has scored down to the release that it follows."""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import sqlalchemy as sa

from rollwatch.core import grid, links
from rollwatch.core.memory import Span
from rollwatch.core.records import ServiceFrame
from rollwatch.core.time import WEEK
from rollwatch.detectors.scores import Scores, alarm_ranges
from rollwatch.notifications import messages
from rollwatch.registry.records import BUILT_IN_NAME
from rollwatch.service import workload
from rollwatch.service.deployments.after_release import sentence_of
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.watches.harm import HarmCheck
from rollwatch.store import (
    answers,
    deployments,
    histories,
    late_faults,
    memory,
    release_watches,
    watches,
)
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record
from rollwatch.store.late_faults import LateFault
from rollwatch.store.points import Strip
from rollwatch.store.recording import Recording
from rollwatch.store.release_watches import ReleaseWatch
from rollwatch.store.watches import Alarm, Watch


@dataclass(frozen=True)
class Review:
    """Of one block of steps. `alarms` go with `faults`, for a watch that has none of its own."""

    release: ReleaseWatch
    check: HarmCheck | None
    judged_until: int | None
    is_over: bool
    alarming: bool
    faults: list[LateFault]
    alarms: list[Alarm]
    new: list[LateFault]

    @property
    def sentences(self) -> list[str]:
        return list(map(sentence_of, self.new))


def history_of(engine: Engine, record: Record, service: str) -> list[Strip]:
    return [one for one in histories.of(engine.database, record) if one.service == service]


def _frame(engine: Engine, record: Record, watch: Watch, block: ServiceFrame) -> ServiceFrame:
    """The release's own history serves too, since a person's watch may have begun later."""
    step, frames = block.step_seconds, [*watches.blocks(engine.database, watch), block]
    if watch.deployment_id is None and record.step_seconds <= step:
        history = history_of(engine, record, watch.service)
        recording = Recording.of(record.begins, record.step_seconds, step, history)
        values, metrics = recording.history(history), tuple(one.metric for one in recording.series)
        first = recording.first_slot - values.shape[1]
        frames.insert(0, ServiceFrame(watch.service, metrics, first, step, values))
    workload.claim(sum(one.values.size for one in frames))
    frame = grid.overlaid(*frames)
    rows = [frame.metrics.index(metric) for metric in block.metrics]
    return replace(frame, metrics=block.metrics, values=frame.values[rows])


def _rollouts_before(db: Database, release: ReleaseWatch) -> list[Span]:
    with db.read() as connection:
        held = memory.releases(connection, release.service)
    return [one.span for one in held if release.start - WEEK < one.start < release.start]


def review(
    engine: Engine, watch: Watch, block: ServiceFrame, scores: Scores, check: HarmCheck | None
) -> Review | None:
    """`check` has seen every step before the block. None if no release is being followed."""
    database, decision, step = engine.database, engine.settings.decision, block.step_seconds
    release = release_watches.of_service(database, watch.service)
    record = deployments.find(database, release.deployment_id) if release else None
    if release is None or record is None or block.end_slot * step <= release.end:
        return None
    if block.first_slot * step >= release.until:
        # As when an old rollout was replayed beside a person's watch.
        return Review(release, None, None, True, False, [], [], [])
    load = partial(_frame, engine, record, watch, block)
    if check and check.deployment_id == record.id and check.decision is decision:
        check.push(block)
    else:
        known = answers.given(database), late_faults.find(database, service=watch.service)
        check = HarmCheck(
            release, load(), record, *known, _rollouts_before(database, release), engine.settings
        )
    judged = np.flatnonzero(check.judged(scores))
    flags = check.alarms(scores, is_trained=watch.detector_version != BUILT_IN_NAME)
    faults, alarms, new = [], [], []
    for found in alarm_ranges(replace(scores, alarms=flags)):
        earlier = late_faults.find(database, service=watch.service, deployment_id=record.id)[-1:]
        if earlier and found.start - earlier[0].end <= scores.join_steps * step:
            fault = replace(earlier[0], end=max(found.end, earlier[0].end))
        else:
            new.append(fault := check.fault(found.start, found.end, load))
        faults.append(fault)
        stored = watches.alarms(database, watch.service, fault.start, fault.start + 1)
        peak = max([found.peak, *(one.peak for one in stored)])
        why = {**fault.explanation, "sentence": sentence_of(fault)}
        version = str(watch.detector_version)
        alarms.append(Alarm(watch.service, fault.start, fault.end, peak, 0.0, version, why))
    judged_until = scores.time_of(int(judged[-1]) + 1) if len(judged) else None
    is_over = block.end_slot * step >= release.until
    return Review(release, check, judged_until, is_over, bool(flags[-1]), faults, alarms, new)


def _message(fault: LateFault) -> messages.Message:
    id, service = fault.deployment_id, fault.service
    advice = "Nothing was rolled back. If this is no fault, say so on the release's page."
    about = f"Alarm on {service} after the release {id}", f"{sentence_of(fault)} {advice}"
    key, page = f"{service}/{fault.start}/{id}", links.deployment_path(id)
    return messages.Message("alarm", key, *about, page, (service,), fault.start)


def store(engine: Engine, watch: Watch, found: Review, connection: sa.Connection) -> None:
    """In the transaction of the block, so that no replica tells of it twice."""
    database, release = engine.database, found.release
    if found.judged_until is not None:
        progress = {"judged_until": found.judged_until, "judged_at": time.time(), "problem": None}
        release_watches.note(
            connection, release, **progress, detector_version=watch.detector_version
        )
    for fault in found.faults:
        late_faults.put(database, connection, fault)
    for fault in found.new:
        messages.queue(database, connection, _message(fault), engine.settings)
    if found.is_over:
        release_watches.complete(database, connection, release)
