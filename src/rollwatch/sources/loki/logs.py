"""A service's logged errors, and those of its new and its stable pods, read from Loki."""

import threading
import time
from collections import Counter, defaultdict

from cachetools import LRUCache

from rollwatch.core.progress import log
from rollwatch.core.records import ServiceFrame
from rollwatch.core.slices import REST
from rollwatch.core.time import DAY, MINUTE
from rollwatch.errors import RollwatchError
from rollwatch.settings.promql import render
from rollwatch.settings.root import Settings
from rollwatch.sources.base import Ask, Scope
from rollwatch.sources.logs import naming
from rollwatch.sources.logs.groups import NANO
from rollwatch.sources.logs.naming import Tally
from rollwatch.sources.loki.api import Api
from rollwatch.sources.loki.pods import splits
from rollwatch.sources.loki.reading import Reader, Reading, frame_of
from rollwatch.sources.loki.rollout import Frames, Rollout
from rollwatch.sources.prometheus import pods

# A poll is waited for, and a backfill is not. Both are multiples of `timeout_seconds`.
POLL_TIMEOUTS, OTHER_TIMEOUTS = 1.5, 6
# An ask that ends so near to now is a poll.
POLL_STEPS = 2
POLL_PAGES, PAST_ROLLOUT_PAGES, HISTORY_PAGES, MOST_PAGES_A_DAY = 8, 30, 8, 4
HISTORY_GROUPS, ONSET_SECONDS = 20, 10 * MINUTE
# The new and the stable pods are read together, and asked for one after the other.
CLAIM_SECONDS = 5
ROLLOUTS, SAMPLES = 1000, 10_000


def _past_onset(reading: Reading) -> Tally:
    """Pools the first minutes of a group that begins within the range.

    New pods often write before their rollout is opened, which must not make their errors known.
    """
    onset, began = ONSET_SECONDS // reading.step_seconds, min(reading.slots, default=0)
    tally = defaultdict[str, Counter[int]](Counter)
    for group, counts in reading.tally.items():
        first = min(counts)
        named_from = first + onset if first > began + onset else first
        for slot, count in counts.items():
            tally[group if slot >= named_from else REST][slot] += count
    return tally


class Logs:
    """Threads share it. Whatever goes wrong, it answers, with NaN for what was not read."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.api = settings.loki, Api(settings.loki)
        self._metrics, self._namespace = settings.source, settings.prometheus.namespace
        self._rollouts = LRUCache[object, Rollout](ROLLOUTS)
        self._samples = LRUCache[tuple[str, str], str](SAMPLES)
        self._turn = threading.Lock()
        self.lapses = 0

    def _lapse(self, ask: Ask, error: RollwatchError) -> None:
        self.lapses += 1
        log.warning("The logs of %s cannot be read: %s", ask.service, error)

    def values(self, service: str, scope: Scope) -> dict[str, str]:
        workload, _, namespace = service.rpartition(".")
        if not workload:
            workload, namespace = service, self._namespace
        values = {"workload": workload, "namespace": namespace, "cluster": self._metrics.cluster}
        values |= {name: scope[name] for name in values if scope.get(name)}
        return values | {"service": service, "pods": pods.all_pods(values["workload"])}

    def streams(self, service: str, scope: Scope) -> str:
        return f"{{{render(self.settings.selector, self.values(service, scope))}}}"

    def reader(self, since: float, timeouts: float = OTHER_TIMEOUTS) -> Reader:
        return Reader(self.api, since + timeouts * self.settings.timeout_seconds)

    def _whole(self, ask: Ask) -> ServiceFrame:
        """Of a noisy service, the newest part of each day."""
        step, streams = ask.step_seconds, self.streams(ask.service, ask.scope)
        reading, day = Reading(step), max(DAY // step, 1)
        days = -(-(ask.end - ask.first) // day)
        reader = self.reader(time.monotonic(), OTHER_TIMEOUTS * max(days / 14, 1))
        try:
            # Before its first line, the logs may have been deleted, or never kept.
            began = reader.first_line(streams, ask.first * step - DAY, ask.end * step)
            first = ask.end if began is None else max(ask.first, began.nanos // NANO // step)
            pages = min(max(HISTORY_PAGES // max(days, 1), 1), MOST_PAGES_A_DAY)
            slots = range(first, ask.end)
            for end in range(reader.delivered(streams, streams, slots, step).stop, first, -day):
                reader.read(streams, range(max(end - day, first), end), pages, reading)
        except RollwatchError as error:
            self._lapse(ask, error)
        tally = _past_onset(reading)
        names = {group: group for group in naming.busiest(tally, HISTORY_GROUPS)}
        return frame_of(ask, reading.slots, naming.renamed(tally, names), ())

    def _rollout(self, ask: Ask) -> Rollout:
        start = int(float(ask.scope.get("start") or ask.first * ask.step_seconds))
        streams = self.streams(ask.service, ask.scope)
        ways = splits(self.settings, self.values(ask.service, ask.scope)["workload"], ask.scope)
        fresh = Rollout(streams, ways, start, int(self._metrics.history_days * DAY))
        with self._turn:
            return self._rollouts.setdefault((streams, *ways, start, ask.step_seconds), fresh)

    def _of_pods(self, ask: Ask, asked_at: float) -> Frames:
        rollout, settled = self._rollout(ask), time.time() - self._metrics.settle_seconds
        is_poll = (ask.end + POLL_STEPS) * ask.step_seconds > settled
        with rollout.turn:
            unclaimed, rollout.unclaimed = rollout.unclaimed, None
            if unclaimed and unclaimed[0] == ask and unclaimed[1] > asked_at - CLAIM_SECONDS:
                return unclaimed[2]
            reader = self.reader(asked_at, POLL_TIMEOUTS) if is_poll else None
            pages = POLL_PAGES if is_poll else PAST_ROLLOUT_PAGES
            try:
                frames = rollout.read(reader or self.reader(time.monotonic()), ask, pages)
            except RollwatchError as error:
                frames = Frames(frame_of(ask, (), {}, ()), None, {}, error)
            if frames.fault:
                self._lapse(ask, frames.fault)
            other = ask._replace(part="control" if ask.part == "live" else "live")
            rollout.unclaimed = other, time.monotonic(), frames
        with self._turn:
            self._samples.update({(ask.service, one): line for one, line in frames.samples.items()})
        return frames

    def frame(self, ask: Ask, asked_at: float) -> ServiceFrame | None:
        """`asked_at` is on the monotonic clock. None is for stable pods that cannot be told."""
        if ask.part == "whole_service":
            return self._whole(ask)
        frames = self._of_pods(ask, asked_at)
        return frames.live if ask.part == "live" else frames.control

    def sample(self, service: str, metric: str) -> str | None:
        with self._turn:
            return self._samples.get((service, metric))
