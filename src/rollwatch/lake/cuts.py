"""Takes time out of a stored dataset. Only the objects at the edge of a cut are read."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from rollwatch.core.dataset import Dataset
from rollwatch.core.grid import clipped, trimmed
from rollwatch.core.records import Deployment
from rollwatch.core.time import DAY, WEEK, first_slot
from rollwatch.lake.manifest import Manifest, checksum_of, week_in
from rollwatch.lake.parquet import Stored, backed_by, encode_frame, stored_of


@dataclass(frozen=True)
class _Overlay:
    """Objects in memory, over those of a store."""

    base: Stored
    made: Mapping[str, bytes]

    def fetch(self, name: str) -> bytes:
        return self.made.get(name) or self.base.fetch(name)

    def locate(self, name: str) -> Path | None:
        return None if name in self.made or not self.base.locate else self.base.locate(name)


def before(stored: Stored, until: int) -> Stored:
    """The series as they stood at a time."""
    manifest, made = stored.manifest, dict[str, bytes]()
    series, ends, steps = dict(manifest.series), dict(manifest.ends), dict[str, int]()
    for service in [name for name in series if ends.get(name, until + 1) > until]:
        kept = {key: name for key, name in series[service].items() if week_in(key) * WEEK < until}
        last_weeks, ends[service] = sorted({*map(week_in, kept)})[-2:], 0
        for key in [key for key in kept if week_in(key) in last_weeks]:
            whole = stored.layer([kept[key]], step := manifest.step_of(kept[key]))
            end = first_slot(until - whole.phase_seconds, step)
            if (part := trimmed(clipped(whole, whole.first_slot, end))) is None:
                del kept[key]
                continue
            ends[service] = max(ends[service], int(part.end_slot) * step)
            if end < whole.end_slot:
                kept[key] = checksum_of(content := encode_frame(part))
                made[kept[key]], steps[kept[key]] = content, step
        series[service] = kept
        if not kept:
            del series[service], ends[service]
    overlay = _Overlay(stored, made)
    cut = replace(manifest, series=series, ends=ends).on_step(manifest.step_seconds, steps)
    return Stored(cut, overlay.fetch, stored.address, overlay.locate)


def _times_with_data(manifest: Manifest, dataset: Dataset, now: float) -> list[float]:
    """Newest first. A point from the future must not make everything else look old."""
    weeks = {week_in(key) * WEEK for objects in manifest.series.values() for key in objects}
    times = {*weeks, *manifest.ends.values(), *(one.end for one in dataset.deployments)}
    return sorted((min(time, now) for time in times if time <= now + DAY), reverse=True)


def newest_time(manifest: Manifest, dataset: Dataset, now: float) -> float:
    return max(_times_with_data(manifest, dataset, now), default=0)


def start_of_last(seconds: float, manifest: Manifest, dataset: Dataset, now: float) -> float:
    """When the last so many seconds of data began. A gap counts a week at most."""
    for later, earlier in pairwise(_times_with_data(manifest, dataset, now)):
        if seconds <= (counted := min(later - earlier, WEEK)):
            return later - seconds
        seconds -= counted
    return -math.inf


def without_coarser(manifest: Manifest) -> Manifest:
    """Less the series that would be mostly gaps at its step."""
    series = {
        service: kept
        for service, objects in manifest.series.items()
        if (
            kept := {
                key: name
                for key, name in objects.items()
                if manifest.step_of(name) <= manifest.step_seconds
            }
        )
    }
    ends = {service: end for service, end in manifest.ends.items() if service in series}
    return replace(manifest, series=series, ends=ends)


def _is_needed(dataset: Dataset, kept: Collection[str]) -> Callable[[str, int], bool]:
    """A deployment needs its week of history, and its neighbours' for the question of blame."""
    beside, weeks = defaultdict(set), set[tuple[str, int]]()
    for call in dataset.dependencies:
        beside[call.caller].add(call.callee)
        beside[call.callee].add(call.caller)
    ranges = [(one.service, one.start, one.end) for one in dataset.incidents]
    ranges += [(one.service, one.start, one.end) for one in dataset.false_alarms]
    for one in dataset.deployments:
        for service in one.services if one.id in kept else ():
            ranges += [(name, one.start, one.end) for name in (service, *beside[service])]
    for service, start, end in set(ranges):
        weeks.update((service, week) for week in range(start // WEEK - 1, end // WEEK + 1))
    return lambda service, week: (service, week) in weeks


def thinned(
    manifest: Manifest, dataset: Dataset, span: tuple[float, float], labelled: Collection[str] = ()
) -> tuple[Manifest, set[str]]:
    """The series less the weeks within a span of time, and the deployments that stay.

    What a label, an incident or a deployment with a chosen split needs stays whatever its age.
    """
    (since, until), spared = span, {*labelled, *(one.deployment_id for one in dataset.labels)}
    kept = {
        one.id
        for one in dataset.deployments
        if one.fixed_split or one.id in spared or not since <= one.start <= one.end < until
    }
    is_needed, series = _is_needed(dataset, kept), {}
    for service, objects in manifest.series.items():
        old = {week for week in map(week_in, objects) if since <= week * WEEK <= until - WEEK}
        old = {week for week in old if not is_needed(service, week)}
        if left := {key: name for key, name in objects.items() if week_in(key) not in old}:
            series[service] = left
    own = {id: name for id, name in manifest.own.items() if id in kept}
    ends = {service: end for service, end in manifest.ends.items() if service in series}
    return replace(manifest, series=series, ends=ends, own=own), kept


def around(dataset: Dataset, deployments: Sequence[Deployment]) -> Dataset:
    """A stored dataset with only the weeks that some of its deployments need."""
    if (stored := stored_of(dataset)) is None:
        return dataset
    few = Dataset.of([], step_seconds=dataset.step_seconds, deployments=deployments)
    manifest, _ = thinned(
        stored.manifest, few, (-math.inf, math.inf), [one.id for one in deployments]
    )
    return backed_by(dataset, replace(stored, manifest=manifest))
