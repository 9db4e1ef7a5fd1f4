"""Lays a dataset over a stored one, writing only the objects that change."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.grid import blanked, overlaid, resampled, trimmed
from rollwatch.core.progress import log, track
from rollwatch.core.records import (
    CONSOLE,
    Dependency,
    Deployment,
    FalseAlarm,
    Incident,
    Label,
    ServiceFrame,
    incident_order,
)
from rollwatch.core.time import DAY, WEEK, iso
from rollwatch.errors import InputError, shown
from rollwatch.lake.parquet import (
    Manifest,
    Record,
    Stored,
    checksum_in,
    checksum_of,
    encode_frame,
    encode_own,
    encode_records,
    own_on_step,
    weeks_of,
)
from rollwatch.settings.data import Limits

# The source of deployments from any folder, so that a copy of a folder changes nothing.
FILES = "files"
FEWEST_CELLS, ADDITIONS_TO_JOIN, MOST_ADDITIONS = 500, 24, 240

Objects = dict[str, str]
"""One week's, by their keys."""
Deployments = dict[str, tuple[Deployment, str]]
"""By id, each with the name of its source."""


@dataclass(frozen=True)
class Source:
    """Where a dataset came from."""

    name: str = ""
    restates: bool = False
    """Whether it is a folder: that lists again what it listed, so what it omits is withdrawn."""
    withdrawn: tuple[Incident, ...] = ()
    removed_labels: frozenset[tuple[str, str]] = frozenset()
    """Each as a deployment and a labeler. A source only takes back what it gave."""
    unread: frozenset[str] = frozenset()
    """The folder's tables that could not be read. What they listed before stands."""


@dataclass
class Changes:
    points_added: int = 0
    points_revised: int = 0
    deployments_added: int = 0
    labels_changed: int = 0
    incidents_changed: int = 0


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


def _range_of(incident: Incident) -> tuple[str, int, int]:
    return incident.service, incident.start, incident.end


class Merge:
    """One merge. `put` stores an object, and returns its name."""

    def __init__(self, base: Stored, put: Callable[[bytes], str], source: Source) -> None:
        self._base, self._put, self._source = base, put, source
        self._step = base.manifest.step_seconds
        self._names = {checksum_in(name): name for name in base.manifest.objects}
        self.changes = Changes()
        self.metric_counts: dict[str, int] = {}

    def _store(self, content: bytes) -> str:
        checksum = checksum_of(content)
        if checksum not in self._names:
            self._names[checksum] = self._put(content)
        return self._names[checksum]

    def _as_one(self, names: Iterable[str], *more: ServiceFrame) -> str:
        earlier = [self._base.joined(listed)] if (listed := list(names)) else []
        return self._store(encode_frame(overlaid(*earlier, *more)))

    def _week(self, week: int, old: Objects, part: ServiceFrame, is_over: bool) -> Objects:
        """Adds a small object, so that an hour's points do not cost a week's writing."""
        if not old:
            self.changes.points_added += _count(part)
            return {str(week): self._as_one((), part)}
        before = self._base.joined(old.values())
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
            return {str(week): self._as_one((), merged)}
        # Every so often the last additions become one, so that a week has few.
        since = f"{week}.{number - ADDITIONS_TO_JOIN:03}"
        joined = [key for key in old if key > since and number % ADDITIONS_TO_JOIN == 0]
        kept = {key: name for key, name in old.items() if key not in joined}
        return kept | {f"{week}.{number:03}": self._as_one([old[key] for key in joined], news)}

    def _wanted(self, frame: ServiceFrame) -> ServiceFrame:
        """Less what was forgotten, unless a person's files bring it again."""
        ranges = (
            () if self._source.restates else self._base.manifest.forgotten.get(frame.service, ())
        )
        for start, end in ranges:
            frame = blanked(frame, start, end)
        return frame

    def _series(self, dataset: Dataset) -> Manifest:
        base = self._base.manifest
        series, ends = dict(base.series), dict(base.ends)
        for service in track(dataset.services, "services stored", len(dataset.services)):
            frame, weeks = (
                self._wanted(resampled(dataset.frame(service), self._step)),
                base.weeks(service),
            )
            parts = {int(week): part for week, part in weeks_of(frame)}
            newest = max([*weeks, *parts], default=0)
            for week, part in parts.items():
                weeks[week] = self._week(week, weeks.get(week, {}), part, week < newest)
                ends[service] = max(ends.get(service, 0), int(part.end_slot) * self._step)
                self.metric_counts[service] = len(part.metrics)
            for week, objects in weeks.items():
                if week < newest and len(objects) > 1:
                    weeks[week] = {str(week): self._as_one(objects.values())}
            if weeks:
                series[service] = {key: one[key] for one in weeks.values() for key in one}
        return replace(base, series=series, ends=ends)

    def _own(self, dataset: Dataset, old: Deployments) -> dict[str, str]:
        names = dict(self._base.manifest.own)
        for deployment in dataset.deployments:
            earlier, _ = old.get(deployment.id, (deployment, ""))
            # Pods that were measured at another time would seem never to have reported.
            if earlier.start > deployment.end or earlier.end < deployment.start:
                names.pop(deployment.id, None)
            own = own_on_step(dataset.own_series(deployment), self._step)
            if own.live or own.control:
                names[deployment.id] = self._store(encode_own(own))
        return names

    def _restated(self, source: str, table: str) -> bool:
        own = self._source
        return own.restates and source == own.name and table not in own.unread

    def _admitted(self, dataset: Dataset, old: Deployments) -> Dataset:
        """Only files may replace a deployment that came from files."""
        if self._source.restates:
            return dataset
        from_files = {name for name, (_, source) in old.items() if source == FILES}
        for name in sorted(from_files & {each.id for each in dataset.deployments}):
            log.warning(
                "  Deployment %s from the %s is left out: a dataset has one with that id. Labels "
                "for the id apply to the dataset's",
                shown(name),
                self._source.name,
            )
        kept = tuple(each for each in dataset.deployments if each.id not in from_files)
        return replace(dataset, deployments=kept)

    def _deployments(self, dataset: Dataset, old: Deployments) -> list[tuple[Deployment, str]]:
        source = FILES if self._source.restates else self._source.name
        by_id = old | {each.id: (each, source) for each in dataset.deployments}
        self.changes.deployments_added = len(by_id) - len(old)
        return sorted(by_id.values(), key=lambda row: (row[0].start, row[0].id))

    def _labels(self, dataset: Dataset, known: set[str]) -> list[tuple[Label, str]]:
        old, listed = self._base.records(Label), {each.id for each in dataset.deployments}
        rows = {
            (label.deployment_id, label.labeler): (label, source)
            for label, source in old
            if not self._restated(source, "labels")
            or (label.deployment_id in known and label.deployment_id not in listed)
        }
        for key in self._source.removed_labels & set(rows):
            if rows[key][1] == self._source.name:
                del rows[key]
        for label in dataset.labels:
            key = label.deployment_id, label.labeler
            if key not in rows or rows[key][0] != label:
                rows[key] = label, self._source.name
        differing = {row[0] for row in old} ^ {row[0] for row in rows.values()}
        self.changes.labels_changed = len(
            {(each.deployment_id, each.labeler) for each in differing}
        )
        return [rows[key] for key in sorted(rows)]

    def _incidents(self, dataset: Dataset) -> list[tuple[Incident, str]]:
        """Marks lie beside the incidents from elsewhere, so that taking one back loses none."""
        stored, marking = self._base.records(Incident), self._source.name == CONSOLE
        old = {one: source for one, source in stored if (source == CONSOLE) == marking}
        others = [row for row in stored if (row[1] == CONSOLE) != marking]
        withdrawn = set(map(_range_of, self._source.withdrawn))
        replaced = withdrawn | set(map(_range_of, dataset.incidents))
        # A file that is exported for a moving window drops old incidents without retracting them.
        starts = [each.start for each in dataset.incidents]
        since = min(starts + [each.start for each in dataset.deployments], default=np.inf)
        rows = {
            incident: source
            for incident, source in old.items()
            if _range_of(incident) not in replaced
            and not (self._restated(source, "incidents") and incident.end > since)
        }
        rows |= {each: old.get(each, self._source.name) for each in dataset.incidents}
        self.changes.incidents_changed = len(set(map(_range_of, old.keys() ^ rows.keys())))
        return sorted([*rows.items(), *others], key=lambda row: (incident_order(row[0]), row[1]))

    def _false_alarms(self, dataset: Dataset) -> list[tuple[FalseAlarm, str]]:
        """The console lists all of its marks each time, so what it omits was taken back."""
        old = dict(self._base.records(FalseAlarm))
        kept = {} if self._source.name == CONSOLE else old
        rows = kept | dict.fromkeys(dataset.false_alarms, self._source.name)
        return sorted(rows.items())

    def _dependencies(self, dataset: Dataset) -> list[tuple[Dependency, str]]:
        """A folder lists all of its calls each time. A source sees only those made of late."""
        stored = self._base.records(Dependency)
        kept = {row for row in stored if not self._restated(row[1], "dependencies")}
        known = {one for one, _ in kept}
        added = {(one, self._source.name) for one in dataset.dependencies if one not in known}
        return sorted(kept | added)

    def _table(self, kind: type[Record], rows: list[tuple[Record, str]]) -> dict[str, str]:
        return {kind.__name__.lower(): self._store(encode_records(kind, rows))} if rows else {}

    def of(self, dataset: Dataset) -> Manifest:
        """Stores what is new, and returns the manifest of the two together."""
        old = {each.id: (each, source) for each, source in self._base.records(Deployment)}
        dataset = self._admitted(dataset, old)
        deployments = self._deployments(dataset, old)
        tables = (
            self._table(Deployment, deployments)
            | self._table(Label, self._labels(dataset, {each.id for each, _ in deployments}))
            | self._table(Incident, self._incidents(dataset))
            | self._table(FalseAlarm, self._false_alarms(dataset))
            | self._table(Dependency, self._dependencies(dataset))
        )
        return replace(
            self._series(dataset),
            own=self._own(dataset, old),
            tables=tables,
            definitions={**self._base.manifest.definitions, **dataset.definitions},
        )


def check_reach(manifest: Manifest, metric_counts: dict[str, int], limits: Limits) -> None:
    """Refuses to let separate ingests stretch a service further than one could."""
    for service, metrics in metric_counts.items():
        weeks = list(manifest.weeks(service))
        seconds = (max(weeks) - min(weeks) - 1) * WEEK
        too_long = seconds > limits.span_days * DAY
        if too_long or metrics * seconds // manifest.step_seconds > limits.service_cells:
            raise InputError(
                f"with the lake's points, {shown(service)} would reach from the week of "
                f"{iso(min(weeks) * WEEK)} to that of {iso(max(weeks) * WEEK)}. Correct the "
                f"times, or raise data.limits.{'span_days' if too_long else 'service_cells'}"
            )
