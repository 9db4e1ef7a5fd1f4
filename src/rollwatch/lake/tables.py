"""Lays a dataset's tables over the stored ones."""

import math
from collections.abc import Collection
from typing import TypeVar

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import (
    CONSOLE,
    Dependency,
    Deployment,
    FalseAlarm,
    Incident,
    Label,
    incident_order,
)
from rollwatch.lake.admission import Deployments
from rollwatch.lake.origin import FILES, Source
from rollwatch.lake.parquet import Stored

ALWAYS_A_FEW = 3
Key = TypeVar("Key")


def _range_of(one: Incident | FalseAlarm) -> tuple[str, int, int]:
    return one.service, one.start, one.end


class Tables:
    """Each method gives a table's rows as they are to be stored, with the source of each."""

    def __init__(
        self, base: Stored, dataset: Dataset, source: Source, max_withdrawn_share: float
    ) -> None:
        self._base, self._dataset, self._source = base, dataset, source
        self._share = max_withdrawn_share
        self.labels_changed = self.incidents_changed = 0
        self.set_aside: dict[str, str] = {}
        """By table, why what the source no longer lists was kept."""

    def _restated(self, source: str, table: str) -> bool:
        own = self._source
        return own.restates and source == own.name and table not in own.unread

    def _withdrawn(self, table: str, given: Collection[Key], listed: Collection[Key]) -> set[Key]:
        """What the source gave and no longer lists, unless that looks like a failed export."""
        missing = set(given).difference(listed)
        sudden = len(missing) > ALWAYS_A_FEW or (len(given) > 1 and not listed) or not self._share
        if not (sudden and len(missing) > self._share * len(given)):
            return missing
        self.set_aside[table] = f"{len(missing):,} of its {len(given):,} {table} are missing"
        return set()

    def deployments(self, old: Deployments) -> list[tuple[Deployment, str]]:
        """None is ever withdrawn: an export may cover a moving window."""
        source, listed = self._source, {one.id: one for one in self._dataset.deployments}
        name = f"{FILES}:{source.name}" if source.restates else source.name
        rows = dict(old)
        for id, one in listed.items():
            # So a copy of a folder changes nothing.
            _, first = old.get(id, (one, name))
            rows[id] = one, first if first.startswith(FILES) else name
        if self._restated(source.name, "deployments"):
            since = min((one.start for one in listed.values()), default=-math.inf)
            given = [id for id, (one, by) in old.items() if by == name and one.start >= since]
            self._withdrawn("deployments", given, listed)
        return sorted(rows.values(), key=lambda row: (row[0].start, row[0].id))

    def labels(self, known: Collection[str]) -> list[tuple[Label, str]]:
        dataset, old = self._dataset, self._base.records(Label)
        listed = {one.id for one in dataset.deployments}
        rows = {(label.deployment_id, label.labeler): (label, source) for label, source in old}
        new = {(label.deployment_id, label.labeler): label for label in dataset.labels}
        given = [
            key
            for key, (_, source) in rows.items()
            if self._restated(source, "labels") and (key[0] in listed or key[0] not in known)
        ]
        for key in self._withdrawn("labels", given, new) | self._source.removed_labels:
            if key in rows and rows[key][1] == self._source.name:
                del rows[key]
        for key, label in new.items():
            if key not in rows or rows[key][0] != label:
                rows[key] = label, self._source.name
            elif rows[key][0].at is None:
                rows[key] = label, rows[key][1]
        differing = {row[0] for row in old} ^ {row[0] for row in rows.values()}
        self.labels_changed = len({(one.deployment_id, one.labeler) for one in differing})
        return [rows[key] for key in sorted(rows)]

    def incidents(self) -> list[tuple[Incident, str]]:
        """Marks lie beside the incidents from elsewhere, so that taking one back loses none."""
        dataset, stored = self._dataset, self._base.records(Incident)
        marking = self._source.name == CONSOLE
        old = {one: source for one, source in stored if (source == CONSOLE) == marking}
        others = [row for row in stored if (row[1] == CONSOLE) != marking]
        # A file that is exported for a moving window drops old incidents without retracting them.
        starts = [one.start for one in dataset.incidents]
        since = min(starts + [one.start for one in dataset.deployments], default=math.inf)
        given = [
            _range_of(one)
            for one, source in old.items()
            if self._restated(source, "incidents") and one.end > since
        ]
        listed = set(map(_range_of, dataset.incidents))
        gone = listed | self._withdrawn("incidents", given, listed)
        gone |= {_range_of(one) for one in self._source.withdrawn if isinstance(one, Incident)}
        rows = {one: source for one, source in old.items() if _range_of(one) not in gone}
        rows |= {one: old.get(one, self._source.name) for one in dataset.incidents}
        self.incidents_changed = len(set(map(_range_of, old.keys() ^ rows.keys())))
        return sorted([*rows.items(), *others], key=lambda row: (incident_order(row[0]), row[1]))

    def false_alarms(self) -> list[tuple[FalseAlarm, str]]:
        old, withdrawn = self._base.records(FalseAlarm), set(self._source.withdrawn)
        kept = {one: source for one, source in old if one not in withdrawn}
        return sorted((kept | dict.fromkeys(self._dataset.false_alarms, self._source.name)).items())

    def dependencies(self) -> list[tuple[Dependency, str]]:
        """A folder lists all of its calls each time. A source sees only those made of late."""
        stored, listed = self._base.records(Dependency), self._dataset.dependencies
        given = [one for one, source in stored if self._restated(source, "dependencies")]
        gone = {(one, self._source.name) for one in self._withdrawn("dependencies", given, listed)}
        kept = set(stored) - gone
        known = {one for one, _ in kept}
        return sorted(kept | {(one, self._source.name) for one in listed if one not in known})
