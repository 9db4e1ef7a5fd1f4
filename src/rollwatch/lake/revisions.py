"""The Parquet lake: all that has been ingested, as a numbered series of revisions.

Objects never change. A revision is one manifest, created last and only if its number is free, so
a writer that is killed, runs out of room or loses a race leaves the lake as it was.
"""

import math
import re
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from rollwatch.core.dataset import Dataset
from rollwatch.core.progress import log
from rollwatch.core.records import Deployment, FalseAlarm, Incident
from rollwatch.core.time import DAY
from rollwatch.errors import ConflictError, InputError
from rollwatch.lake import splits
from rollwatch.lake.manifest import Manifest, checksum_of
from rollwatch.lake.merge import Merge, check_reach
from rollwatch.lake.object_store import ObjectStore
from rollwatch.lake.origin import Source
from rollwatch.lake.parquet import Record, Stored
from rollwatch.lake.stepping import USUAL_STEP, on_training_step
from rollwatch.settings.root import Settings

ATTEMPTS = 20
# Long enough for any run that is still reading a revision, or writing its next one.
KEEP_SECONDS = 3 * DAY
OBJECT_KEY = re.compile(r"objects/(\d+)/")
REVISION_KEY = re.compile(r"revisions/(\d+)\.json")


@dataclass(frozen=True)
class Ingested:
    """What one ingest did. Revision 0 is the empty lake."""

    revision: int
    changed: bool
    points_added: int
    points_revised: int
    deployments_added: int
    labels_changed: int
    incidents_changed: int
    renamed: dict[str, str] = field(default_factory=dict)
    """The id in the lake of each deployment whose own id another rollout had."""
    set_aside: dict[str, str] = field(default_factory=dict)
    """By table, why the rows that the source no longer lists were kept."""


def _object_key(name: str) -> str:
    return f"objects/{name}.parquet"


def _revision_key(revision: int) -> str:
    return f"revisions/{revision:010}.json"


@dataclass(frozen=True)
class _Lake:
    store: ObjectStore

    def fetch(self, name: str) -> bytes:
        return self.store.read(_object_key(name))

    def put(self, revision: int, content: bytes) -> str:
        """No later revision writes the same name, so pruning cannot take an object from it."""
        name = f"{revision}/{checksum_of(content)}"
        self.store.write(_object_key(name), content)
        return name

    def revisions(self) -> dict[int, float]:
        """When each revision was made."""
        times = self.store.modified("revisions")
        found = ((REVISION_KEY.fullmatch(key), made) for key, made in times.items())
        return {int(match[1]): made for match, made in found if match}

    def newest(self) -> int:
        return max(self.revisions(), default=0)

    def manifest(self, revision: int) -> Manifest:
        key = _revision_key(revision)
        try:
            return Manifest.from_bytes(self.store.read(key), self.store.address_of(key))
        except FileNotFoundError as error:
            cause = f"there is no revision {revision} any more" if revision else "the lake is empty"
            raise InputError(f"{self.store.address}: {cause}. Ingest a dataset") from error

    def stored(self, manifest: Manifest) -> Stored:
        return Stored(manifest, self.fetch, self.store.address, self.locate)

    def locate(self, name: str) -> Path | None:
        return self.store.local and self.store.local / _object_key(name)

    def publish(self, revision: int, manifest: Manifest) -> bool:
        """False if another writer came first."""
        key = _revision_key(revision)
        return self.newest() == revision - 1 and self.store.create(key, manifest.to_bytes())

    def prune(self, now: float) -> None:
        """Removes what was replaced, or left by a killed writer, more than a few days ago."""
        cutoff, revisions = now - KEEP_SECONDS, self.revisions()
        oldest_kept = max((number for number in revisions if revisions[number] < cutoff), default=0)
        if not oldest_kept:
            return
        # A later revision has no objects but this one's, and those that were written after it.
        needed = set(map(_object_key, self.manifest(oldest_kept).objects))
        needed |= {_revision_key(number) for number in revisions if number >= oldest_kept}
        for folder in ("revisions", "objects"):
            for key, written in self.store.modified(folder).items():
                later = (writer := OBJECT_KEY.match(key)) and int(writer[1]) > oldest_kept
                if key not in needed and written < cutoff and not later:
                    self.store.delete(key, with_folder=True)


def _lake(settings: Settings) -> _Lake:
    return _Lake(ObjectStore.at(settings.lake_address, settings))


def commit(
    dataset: Dataset,
    settings: Settings,
    source: Source,
    vet: Callable[[Stored, Dataset], None] | None = None,
) -> Ingested:
    """`vet` sees the lake as it would be, and what of the dataset it would take."""
    lake = _lake(settings)
    # The lake keeps only the splits that the user chose.
    deployments = (
        each if each.fixed_split or each.split == "train" else replace(each, split="train")
        for each in dataset.deployments
    )
    dataset = replace(dataset, deployments=tuple(deployments))
    for _ in range(ATTEMPTS):
        revision = lake.newest()
        base = lake.manifest(revision) if revision else Manifest(dataset.step_seconds)
        merge = Merge(lake.stored(base), partial(lake.put, revision + 1), source)
        merged, taken = merge.of(dataset, settings.data.max_withdrawn_share)
        merged = on_training_step(lake.stored(merged), settings.data.step_seconds)
        check_reach(merged, merge.metric_counts, settings.data.limits)
        if vet:
            vet(lake.stored(merged), taken)
        if merged == base:
            return Ingested(revision, False, **vars(merge.changes))
        if lake.publish(revision + 1, merged):
            for metric in sorted(base.definitions.items() - merged.definitions.items()):
                log.warning("  %r has a new definition; its older points keep the old", metric[0])
            if base.measured and base.step_seconds != merged.step_seconds:
                log.warning("  Training now reads the lake at a step of %s s", merged.step_seconds)
            lake.prune(time.time())
            return Ingested(revision + 1, True, **vars(merge.changes))
    raise ConflictError(f"{lake.store.address}: other runs kept changing the lake. Try again")


def revise(
    settings: Settings, change: Callable[[Stored, Callable[[bytes], str]], Manifest]
) -> None:
    """Makes a revision by other means than a merge. `change` may store objects."""
    lake = _lake(settings)
    for _ in range(ATTEMPTS):
        revision = lake.newest()
        base = lake.manifest(revision) if revision else Manifest(USUAL_STEP)
        changed = change(lake.stored(base), partial(lake.put, revision + 1))
        if changed == base:
            return
        changed = on_training_step(lake.stored(changed), settings.data.step_seconds)
        if lake.publish(revision + 1, changed):
            return
    raise ConflictError(f"{lake.store.address}: other runs kept changing the lake. Try again")


def sweep(settings: Settings, now: float = math.inf) -> None:
    """With no time given, all goes but the newest revision."""
    _lake(settings).prune(now)


def ingest(
    dataset: Dataset,
    settings: Settings,
    *,
    source: str,
    withdrawn: Iterable[Incident | FalseAlarm] = (),
    removed_labels: Iterable[tuple[str, str]] = (),
    read_at: float = -math.inf,
) -> Ingested:
    """Adds a dataset to the lake. Where both speak of a point, deployment or label, it wins.

    The exception is a deployment that came from a folder, which only a folder replaces.
    """
    origin = Source(source, False, tuple(withdrawn), frozenset(removed_labels), read_at=read_at)
    return commit(dataset, settings, origin)


def open_lake(
    settings: Settings,
    until: int | None = None,
    revision: int | None = None,
    step_seconds: int | None = None,
) -> Dataset:
    """A revision of the lake with its splits, by default the newest at the step of training."""
    lake = _lake(settings)
    manifest = lake.manifest(lake.newest() if revision is None else revision)
    if step_seconds:
        manifest = manifest.on_step(step_seconds)
    dataset = lake.stored(manifest).dataset(manifest.checksum)
    return splits.assign(dataset) if until is None else splits.before(dataset, until)


def revision(settings: Settings) -> int | None:
    """The lake's newest revision, by which a run can keep to one state of it."""
    return _lake(settings).newest() or None


def address(settings: Settings, revision: int) -> str:
    """Of a revision's manifest, which names its Parquet files."""
    return _lake(settings).store.address_of(_revision_key(revision))


def newest_manifest(settings: Settings) -> Manifest | None:
    lake = _lake(settings)
    return lake.manifest(newest) if (newest := lake.newest()) else None


def manifest_of(settings: Settings, revision: int) -> Manifest:
    return _lake(settings).manifest(revision)


def lake_step(settings: Settings) -> int | None:
    """The step at which training reads the lake. None until it has series."""
    manifest = newest_manifest(settings)
    return manifest.step_seconds if manifest and (manifest.series or manifest.own) else None


def last_times(settings: Settings) -> dict[str, int]:
    """When each service's stored points end."""
    manifest = newest_manifest(settings)
    return manifest.ends if manifest else {}


def deployments(settings: Settings) -> dict[str, Deployment]:
    manifest = newest_manifest(settings)
    found = _lake(settings).stored(manifest).records(Deployment) if manifest else []
    return {one.id: one for one, _ in found}


def rows(settings: Settings, revision: int, kind: type[Record]) -> list[tuple[Record, str]]:
    """A revision's table as it is stored, with the source of each row."""
    lake = _lake(settings)
    return lake.stored(lake.manifest(revision)).records(kind)


def services(settings: Settings) -> set[str]:
    deployed = (name for one in deployments(settings).values() for name in one.services)
    return {*last_times(settings), *deployed}
