"""A name for exactly the values that one deployment's features are computed from.

Hashing each deployment's week of history would cost as much as featurizing it. So every step of
a service is hashed once, and a range's hash is the difference of two running sums. Rows that
arrive later leave the ranges before them as they were.
"""

import hashlib
import json
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, ServiceFrame
from rollwatch.core.time import WEEK, first_slot
from rollwatch.decision.memory import PastMemory
from rollwatch.training.parallel import cores

Words = NDArray[np.uint64]

MOST_LOADING = 4


def _scrambled(words: Words) -> Words:
    """SplitMix64's finaliser, in place: every bit in changes about half of the bits out."""
    words ^= words >> 30
    words *= 0xBF58476D1CE4E5B9
    words ^= words >> 27
    words *= 0x94D049BB133111EB
    words ^= words >> 31
    return words


class RunningHash:
    """Hashes of any range of one frame's steps. A missing value adds nothing."""

    def __init__(self, frame: ServiceFrame) -> None:
        self.metrics, self.first_slot = frame.metrics, frame.first_slot
        slots = np.arange(frame.first_slot, frame.end_slot, dtype=np.int64)
        places = _scrambled(slots.view(np.uint64))
        steps = np.zeros(len(slots), np.uint64)
        for index, row in enumerate(np.asarray(frame.values, np.float64), start=1):
            words = _scrambled(
                (row.view(np.uint64) ^ places) + (index * 0x9E3779B97F4A7C15) % 2**64
            )
            np.add(steps, words, out=steps, where=~np.isnan(row))
        self.sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(steps)])

    def between(self, first: int, end: int) -> int:
        last = len(self.sums) - 1
        low, high = (min(max(slot - self.first_slot, 0), last) for slot in (first, end))
        return (int(self.sums[high]) - int(self.sums[low])) % 2**64


def _own_hash(frame: ServiceFrame) -> list[object]:
    values = hashlib.sha256(np.ascontiguousarray(frame.values).data).hexdigest()
    return [frame.service, frame.metrics, int(frame.first_slot), values]


class Fingerprints:
    """Loads each of these deployments' services once, and keeps eight bytes for each step."""

    def __init__(
        self, dataset: Dataset, deployments: Iterable[Deployment], memory: PastMemory
    ) -> None:
        self.dataset, self._memory, self._own = dataset, memory, dict[str, str]()
        wanted = {name for one in deployments for name in one.services}
        near = (one.services for one in dataset.deployments if not wanted.isdisjoint(one.services))
        wanted = wanted.union(*near) & set(dataset.services)
        with ThreadPoolExecutor(min(cores(), MOST_LOADING)) as pool:
            hashes = pool.map(lambda name: (name, RunningHash(dataset.frame(name))), sorted(wanted))
            self.services = dict(hashes)

    def _shared(self, service: str, first: int, end: int) -> list[object]:
        running = self.services.get(service)
        return [service, running.metrics, running.between(first, end)] if running else [service]

    def of(self, deployment: Deployment) -> str:
        """Of its own values, and of the releases that its memory is made of."""
        parts = []
        for one, standing in [(deployment, ""), *self._memory.sources_of(deployment)]:
            if one.id not in self._own:
                self._own[one.id] = self._of_values(one)
            parts += [self._own[one.id], standing]
        return hashlib.sha256("".join(parts).encode()).hexdigest()[:32]

    def _of_values(self, deployment: Deployment) -> str:
        step = self.dataset.step_seconds
        first = first_slot(deployment.start, step) - WEEK // step
        end = first_slot(deployment.end, step)
        own = self.dataset.own_series(deployment)
        # The week's releases, good or not, tell which rises in the history are launches.
        week = replace(deployment, start=(first - 1) * step, end=deployment.start + 1)
        content = [
            sorted(one.start for one in self.dataset.beside(week, deployment.services)),
            int(deployment.start),
            int(deployment.end),
            dict(deployment.metadata),
            dict(self.dataset.definitions),
            [self._shared(service, first, end) for service in sorted(deployment.services)],
            [[_own_hash(side[name]) for name in sorted(side)] for side in (own.live, own.control)],
        ]
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]
