"""Reads only what is new in a folder, where that leaves the lake as reading all of it would.

That is each new or changed file, the files that reach its time or a later one, and those with pods
of the same deployments. What can bear on all files, such as a new unit, has them all read.
"""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from rollwatch.core.dataset import Dataset, OwnSeries
from rollwatch.core.grid import clipped
from rollwatch.core.records import Deployment, ServiceFrame
from rollwatch.core.time import DAY, WEEK
from rollwatch.errors import InputError
from rollwatch.lake import revisions
from rollwatch.settings.root import Settings
from rollwatch.sources.files.formats.columns import Shape
from rollwatch.sources.files.formats.table import Reading
from rollwatch.sources.files.ledger import LONG_AGO, Entry, Ledger, identify
from rollwatch.sources.files.reader import Frames, Outline, read_points, series_files, with_tables
from rollwatch.sources.files.traced import TracedPoints


@dataclass
class _Change:
    """What the lake must be told again: series from a time on, and some deployments' pods."""

    since: int
    deployments: set[str] = field(default_factory=set)

    def widen(self, files: Iterable[Entry]) -> None:
        for one in files:
            self.deployments.update(one.deployments)
            self.since = self.since if one.deployments else min(self.since, one.first)

    def spares(self, one: Entry) -> bool:
        if one.deployments:
            return self.deployments.isdisjoint(one.deployments)
        return one.last < self.since

    def part_of(self, dataset: Dataset) -> Dataset:
        """Of the rest, some files may not have been read."""

        def frame(service: str) -> ServiceFrame:
            whole = dataset.frame(service)
            first = min(self.since // dataset.step_seconds, whole.end_slot)
            return clipped(whole, first, whole.end_slot)

        def own_series(one: Deployment) -> OwnSeries:
            return dataset.own_series(one) if one.id in self.deployments else OwnSeries()

        return replace(dataset, frame=frame, own_series=own_series)


def _joined(old: Outline, new: Outline) -> Outline:
    return Outline(
        services=sorted({*old.services, *new.services}),
        metrics=sorted({*old.metrics, *new.metrics}),
        renamed=old.renamed | new.renamed,
        first=min(old.first, new.first),
        last=max(old.last, new.last),
    )


def _listed(dataset: Dataset, files: dict[str, Entry]) -> dict[str, list[int]]:
    with_pods = {id for one in files.values() for id in one.deployments}
    return {one.id: [one.start, one.end] for one in dataset.deployments if one.id in with_pods}


class FolderReader:
    """For one ingest: `read`, commit what that gives, and `record` it."""

    def __init__(self, folder: Path, settings: Settings, source: str, step: int | None) -> None:
        self._folder, self._settings, self._source, self._step = folder, settings, source, step
        self._revision = revisions.revision(settings) or 0
        self._old = Ledger.load(settings, source) if self._revision else None
        self._new: Ledger | None = None
        self._shapes: dict[str, Shape] = {}
        self._files: dict[str, str] = {}
        """By their paths in the folder, which may be a passing copy."""
        self._identities: dict[str, tuple[str, str]] = {}

    def read(self, left_out: frozenset[Path] = frozenset()) -> Dataset:
        self._shapes = series_files(self._folder, left_out)
        self._files = {path.removeprefix(f"{self._folder}{os.sep}"): path for path in self._shapes}
        known = self._old.files if self._old else {}
        for name, path in self._files.items():
            if name not in self._identities:
                self._identities[name] = identify(path, known.get(name), self._settings)
        part = self._old and self._read_part(self._old, left_out)
        return part or self._read_whole(left_out)

    def record(self, ingested: revisions.Ingested) -> None:
        # After another writer's revision, the lake may not be as this reading took it to be.
        alone = ingested.revision == self._revision + ingested.changed
        if self._new and alone and ingested.revision:
            lake = revisions.manifest_of(self._settings, ingested.revision)
            self._new.save(self._settings, self._source, lake)

    def _points(self, names: Iterable[str], reading: Reading) -> TracedPoints:
        paths, points = (self._files[name] for name in names), TracedPoints()
        read_points({path: self._shapes[path] for path in paths}, reading, points)
        return points

    def _frames(self, points: TracedPoints, reading: Reading) -> Frames:
        return Frames(self._folder, points, reading, self._settings.decision, None, self._step)

    def _entries(self, names: Iterable[str], points: TracedPoints, step: int) -> dict[str, Entry]:
        def entry(name: str) -> Entry:
            stamp, sha256 = self._identities[name]
            return Entry(stamp, sha256, *points.extent(Path(self._files[name]), step))

        return {name: entry(name) for name in names}

    def _read_whole(self, left_out: frozenset[Path]) -> Dataset:
        reading = Reading(self._settings.data, left_out)
        frames = self._frames(points := self._points(self._files, reading), reading)
        dataset = with_tables(frames.dataset, self._folder, frames.outline, reading)
        # At other steps, the lake's weeks drift from the calendar's.
        if WEEK % frames.step == 0 and not points.has_places:
            files = self._entries(self._files, points, frames.step)
            traits, listed = sorted(points.traits(frames)), _listed(dataset, files)
            self._new = Ledger(files, frames.step, frames.outline, traits, listed)
        return replace(dataset, notes=reading.notes())

    def _series_like(
        self, old: Ledger, unread: Iterable[Entry], points: TracedPoints, reading: Reading
    ) -> tuple[Dataset, Outline] | None:
        """None unless the points read alone as they would among all the folder's."""
        if not points.owners:
            series, outline, last = Dataset.of([], step_seconds=old.step_seconds), old.outline, 0
        else:
            try:
                frames = self._frames(points, reading)
            except InputError:
                # A fault across files is for the whole folder to confirm, and to place.
                return None
            series, last = frames.dataset, frames.outline.last
            outline, limits = _joined(old.outline, frames.outline), self._settings.data.limits
            seconds = outline.last - outline.first
            rows = max(len(one.metrics) for one in frames.headers.values())
            if (
                points.has_places
                or not points.traits(frames).issubset(old.traits)
                or seconds > limits.span_days * DAY
                or rows * seconds // frames.step > limits.service_cells
            ):
                return None
        ends = (one.last + old.step_seconds for one in unread)
        return (series, outline) if max([last, *ends]) >= old.outline.last else None

    def _read_part(self, old: Ledger, left_out: frozenset[Path]) -> Dataset | None:
        """None if that would not do."""
        change = _Change(old.intact_until(revisions.manifest_of(self._settings, self._revision)))
        if change.since == LONG_AGO or not old.files.keys() <= self._files.keys():
            return None
        same = {}
        for name, one in old.files.items():
            stamp, sha256 = self._identities[name]
            if sha256 == one.sha256:
                same[name] = one if stamp == one.stamp else one._replace(stamp=stamp)
            else:
                change.widen([one])
        # What a reading finds can widen the change, and then it is repeated with more files.
        while unread := {name: one for name, one in same.items() if change.spares(one)}:
            names = [name for name in self._files if name not in unread]
            points = self._points(names, reading := Reading(self._settings.data, left_out))
            read = self._entries(names, points, old.step_seconds)
            change.widen(one for name, one in read.items() if name not in same)
            if not all(map(change.spares, unread.values())):
                continue
            if (found := self._series_like(old, unread.values(), points, reading)) is None:
                return None
            (series, outline), files = found, unread | read
            dataset = with_tables(series, self._folder, outline, reading)
            listed = _listed(dataset, files)
            change.deployments |= {id for id in listed if listed[id] != old.deployments.get(id)}
            if all(map(change.spares, unread.values())):
                self._new = replace(old, files=files, outline=outline, deployments=listed)
                return replace(change.part_of(dataset), notes=reading.notes())
        return None
