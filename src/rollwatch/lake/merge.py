"""Lays a dataset over a stored one, writing only the objects that change."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.grid import overlaid, resampled, trimmed
from rollwatch.core.progress import track
from rollwatch.core.records import Dependency, Deployment, FalseAlarm, Incident, Label, ServiceFrame
from rollwatch.core.time import DAY, WEEK, iso
from rollwatch.errors import InputError, shown
from rollwatch.lake.admission import Deployments, admitted
from rollwatch.lake.manifest import Manifest, checksum_in, checksum_of, stem_of
from rollwatch.lake.origin import Source
from rollwatch.lake.parquet import (
    Record,
    Stored,
    encode_frame,
    encode_own,
    encode_records,
    own_on_step,
    weeks_of,
)
from rollwatch.lake.tables import Tables
from rollwatch.settings.data import Limits

FEWEST_CELLS, ADDITIONS_TO_JOIN, MOST_ADDITIONS = 500, 24, 240

Objects = dict[str, str]
"""One week's, by their keys."""


@dataclass
class Changes:
    points_added: int = 0
    points_revised: int = 0
    deployments_added: int = 0
    labels_changed: int = 0
    incidents_changed: int = 0
    renamed: dict[str, str] = field(default_factory=dict)
    set_aside: dict[str, str] = field(default_factory=dict)


def _count(frame: ServiceFrame) -> int:
    return int(np.isfinite(frame.values).sum())


def _revised(old: ServiceFrame, merged: ServiceFrame) -> int:
    rows = [merged.metrics.index(metric) for metric in old.metrics]
    now = merged.between(old.first_slot, old.end_slot)[rows]
    return int((np.isfinite(old.values) & (now != old.values)).sum())


def _changed(old: ServiceFrame, merged: ServiceFrame) -> ServiceFrame | None:
    before = overlaid(replace(merged, values=np.full_like(merged.values, np.nan)), old)
    values = np.where(merged.values == before.values, np.nan, merged.values)
    return trimmed(replace(merged, values=values))


class Merge:
    """One merge. `put` stores an object, and returns its name."""

    def __init__(self, base: Stored, put: Callable[[bytes], str], source: Source) -> None:
        self._base, self._put, self._source = base, put, source
        self._names = {checksum_in(name): name for name in base.manifest.objects}
        self._steps: dict[str, int] = {}
        self.changes = Changes()
        self.metric_counts: dict[str, int] = {}

    def _store(self, content: bytes, step: int | None = None) -> str:
        checksum = checksum_of(content)
        if checksum not in self._names:
            self._names[checksum] = self._put(content)
        if step:
            self._steps[self._names[checksum]] = step
        return self._names[checksum]

    def _as_one(self, step: int, names: Iterable[str], *more: ServiceFrame) -> str:
        earlier = [self._base.layer(listed, step)] if (listed := list(names)) else []
        return self._store(encode_frame(overlaid(*earlier, *more)), step)

    def _layer(self, stem: str, old: Objects, part: ServiceFrame, is_over: bool) -> Objects:
        """Adds a small object, so that an hour's points do not cost a week's writing."""
        step = part.step_seconds
        if not old:
            self.changes.points_added += _count(part)
            return {stem: self._as_one(step, (), part)}
        before = self._base.layer(old.values(), step)
        merged = overlaid(before, part)
        added, revised = _count(merged) - _count(before), _revised(before, merged)
        self.changes.points_added += added
        self.changes.points_revised += revised
        news = _changed(before, merged)
        if news is None and (len(old) == 1 or not is_over):
            return old
        number = int(max(old).partition(".")[2] or 0) + 1
        small = before.values.size < max(FEWEST_CELLS, news.values.size if news else 0)
        if news is None or is_over or small or number > MOST_ADDITIONS:
            return {stem: self._as_one(step, (), merged)}
        # Every so often the last additions become one, so that a week has few.
        since = f"{stem}.{number - ADDITIONS_TO_JOIN:03}"
        joined = [key for key in old if key > since and number % ADDITIONS_TO_JOIN == 0]
        kept = {key: name for key, name in old.items() if key not in joined}
        latest = self._as_one(step, [old[key] for key in joined], news)
        return kept | {f"{stem}.{number:03}": latest}

    def _week(self, week: int, old: Objects, part: ServiceFrame | None, is_over: bool) -> Objects:
        layers, objects = self._base.manifest.layers(old), Objects()
        if part:
            own = layers.pop(part.step_seconds, {})
            unused = f"{week}@{part.step_seconds}" if layers else str(week)
            objects = self._layer(stem_of(next(iter(own), unused)), own, part, is_over)
        for step, layer in layers.items():
            if is_over and len(layer) > 1:
                layer = {stem_of(min(layer)): self._as_one(step, layer.values())}
            objects = objects | layer
        return objects

    def _series(self, dataset: Dataset) -> Manifest:
        base, step = self._base.manifest, dataset.step_seconds
        series, ends = dict(base.series), dict(base.ends)
        for service in track(dataset.services, "services stored", len(dataset.services)):
            frame, weeks = resampled(dataset.frame(service), step), base.weeks(service)
            parts = dict(weeks_of(frame))
            for part in parts.values():
                ends[service] = max(ends.get(service, 0), int(part.end_slot) * step)
                self.metric_counts[service] = len(part.metrics)
            if every := sorted({*weeks, *parts}):
                merged = (
                    self._week(week, weeks.get(week, {}), parts.get(week), week < every[-1])
                    for week in every
                )
                series[service] = {key: name for one in merged for key, name in one.items()}
        return replace(base, series=series, ends=ends)

    def _own(self, dataset: Dataset, old: Deployments) -> dict[str, str]:
        names = dict(self._base.manifest.own)
        for deployment in dataset.deployments:
            earlier, _ = old.get(deployment.id, (deployment, ""))
            # Pods that were measured at another time would seem never to have reported.
            if earlier.start > deployment.end or earlier.end < deployment.start:
                names.pop(deployment.id, None)
            if (own := dataset.own_series(deployment)).live or own.control:
                content = encode_own(own_on_step(own, dataset.step_seconds))
                names[deployment.id] = self._store(content, dataset.step_seconds)
        return names

    def _table(self, kind: type[Record], rows: list[tuple[Record, str]]) -> dict[str, str]:
        return {kind.__name__.lower(): self._store(encode_records(kind, rows))} if rows else {}

    def of(self, dataset: Dataset, max_withdrawn_share: float = 1) -> tuple[Manifest, Dataset]:
        """Stores what is new. Returns the manifest of the two together, and what was let in."""
        base, changes = self._base.manifest, self.changes
        old = {each.id: (each, source) for each, source in self._base.records(Deployment)}
        dataset, changes.renamed = admitted(dataset, base, old, self._source)
        rows = Tables(self._base, dataset, self._source, max_withdrawn_share)
        deployments = rows.deployments(old)
        tables = (
            self._table(Deployment, deployments)
            | self._table(Label, rows.labels({each.id for each, _ in deployments}))
            | self._table(Incident, rows.incidents())
            | self._table(FalseAlarm, rows.false_alarms())
            | self._table(Dependency, rows.dependencies())
        )
        changes.deployments_added, changes.set_aside = len(deployments) - len(old), rows.set_aside
        changes.labels_changed = rows.labels_changed
        changes.incidents_changed = rows.incidents_changed
        merged = replace(
            self._series(dataset),
            own=self._own(dataset, old),
            tables=tables,
            definitions={**base.definitions, **dataset.definitions},
        )
        return merged.on_step(base.step_seconds, self._steps), dataset


def check_reach(manifest: Manifest, metric_counts: dict[str, int], limits: Limits) -> None:
    """Refuses to let separate ingests stretch a service further than one could."""
    for service, metrics in metric_counts.items():
        weeks = list(manifest.weeks(service))
        seconds = (max(weeks) - min(weeks) - 1) * WEEK
        too_long = seconds > limits.span_days * DAY
        step = min(manifest.step_seconds, manifest.service_step(service))
        if too_long or metrics * seconds // step > limits.service_cells:
            raise InputError(
                f"with the lake's points, {shown(service)} would reach from the week of "
                f"{iso(min(weeks) * WEEK)} to that of {iso(max(weeks) * WEEK)}. Correct the "
                f"times, or raise data.limits.{'span_days' if too_long else 'service_cells'}"
            )
