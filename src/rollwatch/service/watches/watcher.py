"""Runs the champion detector over services between their deployments."""

import logging
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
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
from rollwatch.core.time import DAY, WEEK, first_slot, slot_of
from rollwatch.detectors.scores import Scores, alarm_ranges
from rollwatch.errors import ConflictError, NotFoundError, RollwatchError, TooManyError
from rollwatch.explain.alarm import explain_alarm
from rollwatch.notifications import messages
from rollwatch.service import workload
from rollwatch.service.callers import ANYONE, Caller
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.deployments.opening import check_size
from rollwatch.service.deployments.sessions import NO_POINTS
from rollwatch.service.locks import Locks, until_written
from rollwatch.service.watches import releases
from rollwatch.service.watches.built_in import BUILT_IN, built_in_detector
from rollwatch.service.watches.harm import HarmCheck
from rollwatch.settings.service import Limits
from rollwatch.store import deployments, release_watches, watches
from rollwatch.store.points import Points, Strip, pack_points, unpack_points
from rollwatch.store.recording import LIVE_WEIGHT, Recording
from rollwatch.store.release_watches import ReleaseWatch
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


def _past_of(service: str, history: Sequence[Strip], step: int, limits: Limits) -> ServiceFrame:
    slices = covered([strip.metric for strip in history])
    history = [strip for strip in history if strip.metric not in slices]
    ends = [strip.start + len(strip.values) * step for strip in history if len(strip.values)]
    end = slot_of(max(ends, default=0), step)
    recording = Recording.of(end * step, step, step, history)
    check_size(size := recording.size_with(NO_POINTS), limits)
    workload.claim(size.points)
    values = recording.history(history)
    metrics = tuple(key.metric for key in recording.series)
    return ServiceFrame(service, metrics, end - values.shape[1], step, values)


def _of_wholes(points: Points, known: Sequence[str]) -> Points:
    """Less the slices whose whole the detector follows, unless it follows them too."""
    metrics = [metric for _, metric in points.series]
    if not (slices := covered([*metrics, *known]) - set(known)):
        return points
    kept = np.array([metric not in slices for metric in metrics])
    table = points.table[kept[points.table["row"]]]
    table["row"] = (np.cumsum(kept) - 1)[table["row"]]
    return Points([key for key in points.series if key[1] not in slices], table)


def _steps_to_keep(metrics: int, step: int, limits: Limits) -> int:
    """The past is stored in one write, gaps and all, so it is held to the limit on live points."""
    return min(WEEK // step, limits.points // (LIVE_WEIGHT * max(metrics, 1)))


def _complete_steps(recording: Recording) -> int:
    """The steps that every metric has reached, or that the first has left well behind."""
    most, least = recording.steps(closed=False), recording.steps_of_all()
    return max(min(least, most), most - LAG_STEPS)


class Watcher:
    """Like the engine, it keeps nothing that it cannot rebuild from the database."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._database = engine, engine.database
        self._cache: Cache[_Following] = Cache(engine.settings.service.cache_megabytes * 1e6 / 4)
        self._locks = Locks()

    def find(self, service: str) -> Watch:
        watch = watches.find(self._database, service)
        if watch is None:
            raise NotFoundError(f"the service {service!r} is not being watched")
        return watch

    def detector_for(self, watch: Watch) -> tuple[str, "DetectorBundle"]:
        serving, basis = self._engine.models.detector(), (watch.step_seconds, watch.definitions)
        if watch.deployment_id and (serving is None or serving[1].mismatches(*basis)):
            return BUILT_IN, built_in_detector(*basis, self._engine.settings)
        if serving is None:
            raise ConflictError("no detector is in service. Train one with `rollwatch run`")
        version, bundle = serving
        if mismatches := bundle.mismatches(watch.step_seconds, watch.definitions):
            raise ConflictError(
                f"detector version {version} does not apply: {'; '.join(mismatches)}"
            )
        return serving

    def start(
        self,
        service: str,
        step_seconds: int,
        history: Sequence[Strip] | None,
        definitions: Mapping[str, str],
        by: Caller = ANYONE,
    ) -> Watch:
        """Begins to watch a service. Doing so again changes nothing."""
        stored = watches.find(self._database, service)
        if stored is not None and stored.deployment_id is None:
            if stored.step_seconds != step_seconds:
                raise ConflictError(f"{service!r} is watched at steps of {stored.step_seconds} s")
            return stored
        epoch, nothing = uuid.uuid4().hex, pack_points(NO_POINTS)
        watch = Watch(
            service, "push", step_seconds, epoch, nothing, definitions, started_by=by.token
        )
        if history is None and (poller := self._engine.poller) is not None:
            watch = replace(
                watch,
                source=str(self._engine.settings.source_name),
                definitions=poller.source.definitions,
                poll_due_at=0,
            )
        return self._insert(watch, lambda: history or ())

    def _insert(self, watch: Watch, read_history: Callable[[], Sequence[Strip]]) -> Watch:
        service, limits = watch.service, self._engine.settings.service.limits
        limit = limits.watched_services
        full = TooManyError(f"{limit} services are watched: service.limits.watched_services")
        if not watches.has_room(self._database, limit, watch.deployment_id is None):
            raise full
        (_, bundle), history = self.detector_for(watch), read_history()
        past = workload.in_turn(lambda: _past_of(service, history, watch.step_seconds, limits))
        past = grid.resampled(past, bundle.step_seconds)
        steps = _steps_to_keep(len(past.metrics), past.step_seconds, limits)
        past = grid.clipped(past, past.end_slot - steps, past.end_slot)
        until = past.end_slot * past.step_seconds if past.values.size else None
        # The rollout is left a gap, and a polled watch with no past reads one of its own.
        if watch.scored_until is not None and (until is not None or watch.source == "push"):
            until = first_slot(watch.scored_until, past.step_seconds) * past.step_seconds
        watches.insert(self._database, replace(watch, scored_until=until), past, limit)
        if watch.deployment_id is None and watches.find(self._database, service) is None:
            raise full
        return self.find(service)

    def _begin(self, release: ReleaseWatch) -> Watch:
        """A watch for a release whose service has none."""
        record = self._engine.find(release.deployment_id)
        watch = Watch(
            release.service,
            record.source,
            record.step_seconds,
            uuid.uuid4().hex,
            pack_points(NO_POINTS),
            record.definitions,
            scored_until=release.end,
            poll_due_at=0 if release.polled else None,
            deployment_id=record.id,
        )
        try:
            return self._insert(
                watch, partial(releases.history_of, self._engine, record, release.service)
            )
        except RollwatchError as error:
            if (problem := f"It is not watched: {error}.") != release.problem:
                with self._database.write() as connection:
                    release_watches.note(connection, release, problem=problem)
            raise

    def find_or_begin(self, service: str) -> Watch:
        """A pushed release gets its watch with its first points, since most send none."""
        if (watch := watches.find(self._database, service)) is not None:
            return watch
        release = release_watches.of_service(self._database, service)
        return self.find(service) if release is None else self._begin(release)

    def follow_releases(self) -> None:
        """Ends the watches whose points have stopped coming, and begins those that are polled."""
        clock = self._engine.clock()
        # The last steps take a while to arrive, and so do those that a stopped service missed.
        if (before := clock.now - clock.settings.waiting_deadline_seconds) > clock.up_since:
            release_watches.expire(self._database, before)
        for release in release_watches.unserved(self._database):
            with suppress(RollwatchError):
                self._begin(release)

    def stop(self, service: str, by: Caller = ANYONE) -> None:
        watch = watches.find(self._database, service)
        if watch or not release_watches.of_service(self._database, service):
            by.check_writes_watch(self.find(service))
        watches.remove(self._database, service, by.name)
        self._cache.drop(service)

    def observe(self, service: str, points: Points, past: ServiceFrame | None = None) -> Watch:
        """Scores the steps that these points complete. `past` is the history from the source."""
        with self._locks.at(service):
            return workload.in_turn(
                lambda: until_written(lambda: self._observe(self.find(service), points, past))
            )

    def take_outage(self, service: str, problem: str) -> None:
        watch = self.find(service)
        if watch.outage != problem:
            watches.advance(self._database, watch, {"outage": problem})

    def _observe(self, watch: Watch, points: Points, past: ServiceFrame | None) -> Watch | None:
        version, bundle = self.detector_for(watch)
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
            return adapted and self._observe(adapted, points, None)
        values = recording.live(closed=False)[0][:, : _complete_steps(recording)]
        waiting = points.where(slot_of(points.table["time"], step) >= first + values.shape[1])
        changes: dict[str, Any] = {"pending": pack_points(waiting), "outage": None}
        # Late and repeated points are gone by now, so they cannot keep a silent service fresh.
        if points.live_values > pending.live_values:
            changes["last_point_at"] = time.time()
        return self._score(watch, following, values, following.stream.threshold, changes, step)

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
        steps = _steps_to_keep(len({*metrics, *past.metrics}), step, limits)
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
        threshold: float,
        changes: dict[str, Any],
        step: int,
    ) -> Watch | None:
        stream, block, raised, late = following.stream, None, [], None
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
