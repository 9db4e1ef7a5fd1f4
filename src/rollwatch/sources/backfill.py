"""A dataset of what a source remembers: every service, and the rollouts that can be found."""

import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rollwatch.core.cache import Cache
from rollwatch.core.calls import CallGraph
from rollwatch.core.dataset import CACHED_BYTES, Dataset, FrameCache, OwnSeries
from rollwatch.core.grid import overlaid
from rollwatch.core.progress import log, track
from rollwatch.core.records import Dependency, Deployment, ServiceFrame
from rollwatch.core.spelling import closest, unknown_service
from rollwatch.core.time import DAY, first_slot, iso
from rollwatch.core.wording import number
from rollwatch.errors import InputError
from rollwatch.lake.object_store import ObjectStore
from rollwatch.sources.base import SERVICES_AT_ONCE, Answer, Ask, MetricsSource, frames_in
from rollwatch.sources.extent import TRIAL_STEPS, with_data
from rollwatch.sources.readings import Readings
from rollwatch.sources.rollouts import find_rollouts
from rollwatch.sources.tally import SENT

Batch = list[Ask]


@dataclass
class Cost:
    """In requests to the source. `expected` is None for a source that does not count them."""

    services: int
    days: float
    rollouts: int = 0
    expected: int | None = None
    sent: int = 0


def _revisions(source: MetricsSource[Any], asks: Sequence[Ask]) -> list[Answer]:
    """As frames with a row for each version, so that they are kept as any other reading."""
    first, (*_, end, step, _) = min(ask.first for ask in asks), asks[0]
    found = source.revisions_of([ask.service for ask in asks], first, end, step)
    return [
        ServiceFrame(
            service, tuple(own), first, step, np.reshape([*own.values()], (-1, end - first))
        )
        for service, own in ((ask.service, found[ask.service]) for ask in asks)
    ]


def _requests_for(work: Callable[[], object]) -> int:
    before = SENT.count
    work()
    return SENT.count - before


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


class Backfill:
    """Making it finds the rollouts, and says what the rest will cost. `read` does that rest.

    With a `store`, one service is in memory at a time, and a later run goes on from this one.
    With `calls`, the neighbours of the `only` services are there too, and read if they are wanted.
    """

    def __init__(
        self,
        source: MetricsSource[Any],
        start: int,
        end: int,
        now: float,
        only: Sequence[str] = (),
        store: ObjectStore | None = None,
        afresh: bool = False,
        calls: Iterable[Dependency] | None = None,
    ) -> None:
        self._source, self._step = source, source.settings.step_seconds
        self._first = first_slot(start, self._step)
        self._end = min(end // self._step, source.settled_slot(now, self._step))
        if self._end <= self._first:
            raise InputError(f"no whole step has passed between {iso(start)} and {iso(end)}")
        self._series = Readings(source, source.read, "series", now, store, afresh)
        self._versions = Readings(
            source, partial(_revisions, source), "versions", now, store, afresh
        )
        self._scopes: dict[str, dict[str, str]] = {}
        self._own: Cache[OwnSeries] = Cache(CACHED_BYTES // 4)
        self._turn, self._is_read, self._sent_before = threading.RLock(), False, SENT.count
        self.points: dict[str, dict[str, int]] = {}
        """How many points each service and metric has had, of those read so far."""
        span = self._first * self._step, self._end * self._step
        known = self._known(span, bool(only))
        self.services = self._chosen(only, known) if only else known
        if not self.services:
            raise InputError(
                f"found no service between {iso(start)} and {iso(end)}. Check the range, or set "
                "`services` or `services_query` in the source's settings"
            )
        dependencies = source.dependencies(*span)
        graph = CallGraph() if calls is None else CallGraph(dependencies, calls)
        near = {*graph.dependencies(self.services), *graph.callers(self.services)}
        services = tuple(sorted({*self.services, *near.intersection(known)}))
        slots = with_data(source, services, range(self._first, self._end))
        self._first, self._end = slots.start, slots.stop
        self._cost = Cost(len(self.services), (self._end - self._first) * self._step / DAY)
        history = self._announce_history(services)
        deployments = sorted(self._find_rollouts(services), key=lambda one: (one.start, one.id))
        self._rollouts = [one for one in deployments if one.services[0] in self.services]
        self._announce_rollouts(history)
        self.dataset = Dataset(
            step_seconds=self._step,
            services=services,
            frame=FrameCache(self._frame),
            deployments=tuple(deployments),
            own_series=self._own_series,
            definitions=source.definitions,
            dependencies=dependencies,
        )

    @property
    def cost(self) -> Cost:
        self._cost.sent = SENT.count - self._sent_before
        return self._cost

    def _known(self, span: tuple[int, int], is_optional: bool) -> tuple[str, ...]:
        try:
            return self._source.services(*span)
        except InputError:
            if is_optional:
                return ()
            raise

    def _newest_steps(self, services: Iterable[str]) -> Batch:
        first = max(self._end - TRIAL_STEPS, self._first)
        return [Ask("whole_service", one, first, self._end, self._step) for one in services]

    def _try(self, services: Iterable[str]) -> list[ServiceFrame]:
        return frames_in(self._source.read(self._newest_steps(services)))

    def _chosen(self, only: Sequence[str], known: Sequence[str]) -> tuple[str, ...]:
        """A source may answer to a name that it does not list, such as one with no namespace."""
        doubted = [name for name in only if name not in known and closest(name, known)]
        for frame in self._try(doubted) if doubted else ():
            if not frame.reported.any():
                raise InputError(unknown_service(frame.service, known))
        return tuple(sorted(set(only)))

    def _batches(self, services: Sequence[str]) -> list[Batch]:
        """Newest first: a source fits its queries to how the first steps asked for are scraped."""
        size = self._source.steps_per_request
        starts = range(self._first // size * size, self._end, size)
        pieces = [(max(at, self._first), min(at + size, self._end)) for at in reversed(starts)]
        return [
            [
                Ask("whole_service", name, *piece, self._step)
                for name in services[at:][:SERVICES_AT_ONCE]
            ]
            for at in range(0, len(services), SERVICES_AT_ONCE)
            for piece in pieces
        ]

    def _announce_history(self, services: Sequence[str]) -> float:
        """Which queries a service needs depends on its series, so a few steps are tried."""
        batches = self._batches(self.services)
        left = [*filter(None, map(self._series.missing, batches))]
        unversioned = [*filter(None, map(self._versions.missing, self._batches(services)))]
        some, history, versions = self.services[:SERVICES_AT_ONCE], 0.0, 0.0
        if left:
            # The first reading also measures the scrapes, which happens once.
            self._try(some)
            history = len(left) * _requests_for(partial(self._try, some))
        if unversioned:
            trial = self._newest_steps(some)
            versions = len(unversioned) * _requests_for(partial(_revisions, self._source, trial))
        said = f"Reading {_counted(len(self.services), 'service')}"
        said += f" over {(days := number(self._cost.days, 2))} day{'s' * (days != '1')}"
        if history + versions:
            said += f" takes about {self.cost.sent + history + versions:,.0f} queries"
            said += ", and a few more for each rollout"
        if kept := 1 - sum(map(len, left)) / sum(map(len, batches)):
            said += (
                f". {100 * kept:.0f} % of it was read before, and is used unless you pass --fresh"
            )
        log.info("%s. If it is interrupted, the same command goes on from there.", said)
        return history

    def _announce_rollouts(self, history: float) -> None:
        each_one = map(self._own_asks, reversed(self._rollouts))
        left = [asks for asks in each_one if self._series.missing(asks[:1])]
        each = _requests_for(partial(self._series.fetch, left[0])) if left else 0
        rest, cost = round(history + each * len(left[1:])), self.cost
        cost.rollouts, cost.expected = len(self._rollouts), (cost.sent + rest) or None
        said = f"Found {_counted(cost.rollouts, 'rollout')}."
        if rest:
            said += f" That makes about {cost.expected:,} queries in all; {cost.sent:,} are sent."
        log.info("%s", said)

    def _whole(self, readings: Readings, service: str) -> ServiceFrame:
        pieces = (readings.frame(ask) for (ask,) in self._batches([service]))
        return overlaid(*filter(None, pieces))

    def _find_rollouts(self, services: Sequence[str]) -> Iterable[Deployment]:
        batches = self._batches(services)
        for batch in track(batches, "looking for rollouts", len(batches)):
            self._versions.fetch(batch)
        for service in services:
            found = self._whole(self._versions, service)
            revisions = dict(zip(found.metrics, found.values, strict=True))
            for past in find_rollouts(revisions, self._source.settings.rollout_steps):
                start, end = ((self._first + step) * self._step for step in (past.first, past.end))
                name = f"{service}/{past.revision}/{iso(start)}"
                self._scopes[name] = {
                    "revision": past.revision,
                    "stable_revision": past.stable_revision,
                    "start": str(start),
                }
                yield Deployment(name, (service,), start, end, outcome=past.outcome)

    def _own_asks(self, deployment: Deployment) -> Batch:
        slots = deployment.start // self._step, deployment.end // self._step
        question = deployment.services[0], *slots, self._step, self._scopes[deployment.id]
        return [Ask("live", *question), Ask("control", *question)]

    def read(self) -> None:
        """One request at a time, so that the source's other users do not wait."""
        with self._turn:
            if not self._is_read:
                batches = self._batches(self.services)
                batches += map(self._own_asks, reversed(self._rollouts))
                for batch in track(batches, "reading", len(batches)):
                    self._series.fetch(batch)
                self._is_read = True

    def discard(self) -> None:
        """Deletes what is kept for a later run."""
        self._series.discard()
        self._versions.discard()

    def _frame(self, service: str) -> ServiceFrame:
        with self._turn:
            self.read()
            frame = self._whole(self._series, service)
        if service in self.services:
            counts = np.isfinite(frame.values).sum(axis=1).tolist()
            self.points[service] = dict(zip(frame.metrics, counts, strict=True))
        # Raised before the last service is written, so that no empty dataset is left behind.
        is_last = len(self.points) == len(self.services)
        if is_last and not any(any(each.values()) for each in self.points.values()):
            raise InputError("the source's queries found no points in that range")
        return frame

    def _own_series(self, deployment: Deployment) -> OwnSeries:
        if (own := self._own.get(deployment.id)) is None:
            with self._turn:
                self._series.fetch(asks := self._own_asks(deployment))
                frames = [self._series.frame(ask) for ask in asks]
            own = OwnSeries(*({one.service: one} if one else {} for one in frames))
            self._own.put(deployment.id, own, sum(one.values.nbytes for one in frames if one))
        return own
