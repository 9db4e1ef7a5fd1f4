"""Begins and ends the watches of services between their deployments."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from rollwatch.core import grid
from rollwatch.core.records import ServiceFrame
from rollwatch.core.slices import covered
from rollwatch.core.time import first_slot, slot_of
from rollwatch.errors import ConflictError, NotFoundError, RollwatchError, TooManyError
from rollwatch.registry.records import BUILT_IN_NAME
from rollwatch.service import workload
from rollwatch.service.callers import ANYONE, Caller
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.deployments.opening import check_size
from rollwatch.service.deployments.sessions import NO_POINTS
from rollwatch.service.locks import Locks, until_written
from rollwatch.service.watches import releases
from rollwatch.service.watches.built_in import built_in_detector
from rollwatch.service.watches.scoring import WatchScorer, steps_to_keep
from rollwatch.settings.service import Limits
from rollwatch.store import release_watches, watches
from rollwatch.store.points import Points, Strip, pack_points
from rollwatch.store.recording import Recording
from rollwatch.store.release_watches import ReleaseWatch
from rollwatch.store.watches import Watch

if TYPE_CHECKING:
    from rollwatch.detectors.bundle import DetectorBundle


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


class Watcher:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._database = engine, engine.database
        self._scorer, self._locks = WatchScorer(engine), Locks()

    def find(self, service: str) -> Watch:
        watch = watches.find(self._database, service)
        if watch is None:
            raise NotFoundError(f"the service {service!r} is not being watched")
        return watch

    def detector_for(self, watch: Watch) -> tuple[str, "DetectorBundle"]:
        serving, basis = self._engine.models.detector(), (watch.step_seconds, watch.definitions)
        if watch.deployment_id and (serving is None or serving[1].mismatches(*basis)):
            return BUILT_IN_NAME, built_in_detector(*basis, self._engine.settings)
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
        steps = steps_to_keep(len(past.metrics), past.step_seconds, limits)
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
        self._scorer.drop(service)

    def observe(self, service: str, points: Points, past: ServiceFrame | None = None) -> Watch:
        """Scores the steps that these points complete. `past` is the history from the source."""

        def attempt() -> Watch | None:
            watch = self.find(service)
            return self._scorer.observe(watch, self.detector_for(watch), points, past)

        with self._locks.at(service):
            return workload.in_turn(lambda: until_written(attempt))

    def take_outage(self, service: str, problem: str) -> None:
        watch = self.find(service)
        if watch.outage != problem:
            watches.advance(self._database, watch, {"outage": problem})
