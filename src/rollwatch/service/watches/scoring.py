"""Scores a watch's points as they come, and stores its alarms."""

import logging
import time
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import sqlalchemy as sa

from rollwatch.core import grid, links
from rollwatch.core.cache import Cache
from rollwatch.core.expected import expected_in
from rollwatch.core.records import Floats, ServiceFrame
from rollwatch.core.slices import covered
from rollwatch.core.time import DAY, WEEK, slot_of
from rollwatch.detectors.scores import Scores, alarm_ranges
from rollwatch.explain.alarm import explain_alarm
from rollwatch.notifications import messages
from rollwatch.service import workload
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.deployments.opening import check_size
from rollwatch.service.watches import releases
from rollwatch.service.watches.harm import HarmCheck
from rollwatch.settings.service import Limits
from rollwatch.store import deployments, watches
from rollwatch.store.points import Points, Strip, pack_points, unpack_points
from rollwatch.store.recording import LIVE_WEIGHT, Recording
from rollwatch.store.watches import Alarm, Watch

if TYPE_CHECKING:
    from rollwatch.detectors.bundle import DetectorBundle
    from rollwatch.detectors.stream import Stream

log = logging.getLogger(__name__)
# A scored step is final, so it waits for every metric, but only while the others gain this much.
LAG_STEPS = 3
ADAPT_SECONDS = DAY
STREAM_BYTES_PER_METRIC = 50_000


@dataclass(frozen=True)
class _Following:
    epoch: str
    revision: int
    adapted_at: int
    stream: "Stream"
    check: HarmCheck | None = None


def _joined(blocks: Sequence[ServiceFrame]) -> ServiceFrame:
    return replace(blocks[0], values=np.hstack([block.values for block in blocks]))


def _of_wholes(points: Points, known: Sequence[str]) -> Points:
    """Less the slices whose whole the detector follows, unless it follows them too."""
    metrics = [metric for _, metric in points.series]
    if not (slices := covered([*metrics, *known]) - set(known)):
        return points
    kept = np.array([metric not in slices for metric in metrics])
    table = points.table[kept[points.table["row"]]]
    table["row"] = (np.cumsum(kept) - 1)[table["row"]]
    return Points([key for key in points.series if key[1] not in slices], table)


def steps_to_keep(metrics: int, step: int, limits: Limits) -> int:
    """The past is stored in one write, gaps and all, so it is held to the limit on live points."""
    return min(WEEK // step, limits.points // (LIVE_WEIGHT * max(metrics, 1)))


def _complete_steps(recording: Recording) -> int:
    """The steps that every metric has reached, or that the first has left well behind."""
    most, least = recording.steps(closed=False), recording.steps_of_all()
    return max(min(least, most), most - LAG_STEPS)


class WatchScorer:
    """Like the engine, it keeps nothing that it cannot rebuild from the database."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._database = engine, engine.database
        self._cache: Cache[_Following] = Cache(engine.settings.service.cache_megabytes * 1e6 / 4)

    def drop(self, service: str) -> None:
        self._cache.drop(service)

    def observe(
        self,
        watch: Watch,
        serving: tuple[str, "DetectorBundle"],
        points: Points,
        past: ServiceFrame | None,
    ) -> Watch | None:
        """The watch as it was written, or None if another replica wrote first."""
        version, bundle = serving
        step, limits = bundle.step_seconds, self._engine.settings.service.limits
        pending = unpack_points(watch.pending, watch.service)
        if watch.deployment_id:
            metadata = self._engine.find(watch.deployment_id).metadata
            points = points.renamed(expected_in(metadata).old_names)
        held = self._cache.get(watch.service)
        points = _of_wholes(Points.joined([pending, points]), held.stream.metrics if held else ())
        if not len(points):
            return watch
        first_point = slot_of(int(points.table["time"].min()), step)
        first = first_point if watch.scored_until is None else slot_of(watch.scored_until, step)
        points = points.where(slot_of(points.table["time"], step) >= first)
        if not len(points):
            return watch
        # Before the stream leaves the cache, so that it is still there for the next attempt.
        sent = Recording.of(first * step, watch.step_seconds, step, ()).size_with(points)
        check_size(sent, limits)
        workload.claim(
            sent.points + (len(held.stream.metrics) * LIVE_WEIGHT * sent.steps if held else 0)
        )
        following = self._follow(watch, bundle) if watch.detector_version == version else None
        known = () if following is None else following.stream.metrics
        points = _of_wholes(points, known)
        unsent = [Strip(watch.service, metric, 0, np.empty(0)) for metric in known]
        recording = Recording.of(first * step, watch.step_seconds, step, unsent)
        check_size(recording.size_with(points), limits)
        recording, points = recording.with_points(points)
        metrics = tuple(key.metric for key in recording.series)
        if (
            following is None
            or metrics != known
            or ((first - following.adapted_at) * step >= ADAPT_SECONDS and not watch.alarming)
        ):
            adapted = self._adapt(watch, version, metrics, first, step, past)
            return adapted and self.observe(adapted, serving, points, None)
        values = recording.live(closed=False)[0][:, : _complete_steps(recording)]
        waiting = points.where(slot_of(points.table["time"], step) >= first + values.shape[1])
        changes: dict[str, Any] = {"pending": pack_points(waiting), "outage": None}
        # Late and repeated points are gone by now, so they cannot keep a silent service fresh.
        if points.live_values > pending.live_values:
            changes["last_point_at"] = time.time()
        return self._score(watch, following, values, changes, step)

    def _adapt(
        self,
        watch: Watch,
        version: str,
        metrics: tuple[str, ...],
        end: int,
        step: int,
        past: ServiceFrame | None,
    ) -> Watch | None:
        """Folds all that is stored into a new past, which the detector then starts from."""
        blocks = watches.blocks(self._database, watch)
        if not blocks:
            return None
        past = grid.without_slices(past or _joined(blocks))
        limits = self._engine.settings.service.limits
        steps = steps_to_keep(len({*metrics, *past.metrics}), step, limits)
        # A past that is coarser than a new detector's step cannot be used.
        usable = past.step_seconds <= step and past.values.size
        frames = [grid.clipped(grid.resampled(past, step), end - steps, end)] if usable else []
        first = min([end, *(frame.first_slot for frame in frames)])
        workload.claim(len(metrics) * (end - first))
        blank = np.full((len(metrics), end - first), np.nan)
        empty = ServiceFrame(watch.service, metrics, first, step, blank)
        past = grid.without_slices(grid.overlaid(empty, *frames))
        changes = {
            "epoch": uuid.uuid4().hex,
            "detector_version": version,
            "scored_until": end * step,
        }
        return watches.advance(self._database, watch, changes, past)

    def _follow(self, watch: Watch, bundle: "DetectorBundle") -> _Following | None:
        """The stream as of this revision. It leaves the cache, since pushing will change it."""
        held = self._cache.get(watch.service)
        self._cache.drop(watch.service)
        # A release's own watch begins after the rollout, and so holds no launch.
        since, launches = (watch.scored_until or 0) - 2 * WEEK, []
        if watch.deployment_id is None:
            launches = deployments.starts(self._database, watch.service, since)
        if held is not None and held.epoch == watch.epoch and held.revision <= watch.revision:
            behind = held.revision < watch.revision
            scored = watches.blocks(self._database, watch, held.revision) if behind else []
        else:
            blocks = watches.blocks(self._database, watch)
            if not blocks:
                return None
            workload.claim(sum(block.values.size for block in blocks))
            past, *scored = blocks
            stream = bundle.stream(past, launches)
            held = _Following(watch.epoch, watch.revision, past.end_slot, stream)
        held.stream.launches = launches
        if scored:
            held.stream.push(_joined(scored).values)
        return replace(held, check=None) if scored else held

    def _score(
        self,
        watch: Watch,
        following: _Following,
        values: Floats,
        changes: dict[str, Any],
        step: int,
    ) -> Watch | None:
        stream, block, raised, late = following.stream, None, [], None
        # A push may adapt the stream, and so move it.
        threshold = stream.threshold
        if values.shape[1]:
            block = ServiceFrame(watch.service, stream.metrics, stream.next_slot, step, values)
            scores = stream.push(values)
            late = releases.review(self._engine, watch, block, scores, following.check)
            following = replace(following, check=late.check if late else None)
            if watch.deployment_id is None:
                raised, alarming = self._alarms(watch, block, scores, threshold), scores.alarms[-1]
            else:
                alarming = late and late.alarming
            changes |= {
                "scored_until": block.end_slot * step,
                "score": float(scores.scores[-1]),
                "threshold": threshold,
                "observed": bool(scores.observed[-1]),
                "alarming": bool(alarming),
            }
        new = [one for one in raised if block is not None and one.start >= block.first_slot * step]
        if late and watch.deployment_id:
            raised = [replace(one, threshold=threshold) for one in late.alarms]
        also, last = partial(self._tell, watch, new, late), bool(late and late.is_over)
        written = watches.advance(self._database, watch, changes, block, raised, also, last)
        if written is None:
            return None
        nbytes = STREAM_BYTES_PER_METRIC * len(stream.metrics)
        # A check has a stream of its own.
        nbytes += nbytes + following.check.nbytes if following.check else 0
        self._cache.put(watch.service, replace(following, revision=written.revision), nbytes)
        for reason in [one.sentence for one in new] + (late.sentences if late else []):
            self._engine.telemetry.alarms.labels(watch.detector_version).inc()
            log.warning("Alarm", extra={"service": watch.service, "reason": reason})
        return written

    def _tell(
        self,
        watch: Watch,
        alarms: Sequence[Alarm],
        late: releases.Review | None,
        connection: sa.Connection,
    ) -> None:
        if late:
            releases.store(self._engine, watch, late, connection)
        for one in alarms:
            page = links.path("service", name=one.service, start=one.start, end=one.end)
            about = f"{one.service}/{one.start}", f"Alarm on {one.service}", one.sentence, page
            message = messages.Message("alarm", *about, (one.service,), one.start)
            messages.queue(self._database, connection, message, self._engine.settings)

    def _alarms(
        self, watch: Watch, block: ServiceFrame, scores: Scores, threshold: float
    ) -> list[Alarm]:
        """The block's alarms, explained. One that ended only just before is lengthened."""
        ranges = alarm_ranges(scores)
        if not ranges:
            return []
        frame = _joined([*watches.blocks(self._database, watch), block])
        raised, version = [], str(watch.detector_version)
        for found in ranges:
            start, peak = found.start, found.peak
            since = start - scores.join_steps * scores.step_seconds - 1
            for earlier in watches.alarms(self._database, watch.service, since, start):
                start, peak = min(start, earlier.start), max(peak, earlier.peak)
            why = explain_alarm(frame, start, found.end, self._engine.settings.decision)
            raised.append(
                Alarm(watch.service, start, found.end, peak, threshold, version, why.to_json())
            )
        return raised
