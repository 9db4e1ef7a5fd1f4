"""Applies the retention settings to every store."""

import shutil
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import PurePosixPath

from rollwatch.core.time import DAY
from rollwatch.lake import memo, removal, revisions, snapshots
from rollwatch.lake.object_store import ObjectStore
from rollwatch.registry.kinds import KINDS
from rollwatch.registry.records import Version
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.sources import readings
from rollwatch.steps import data_versions, findings
from rollwatch.steps.runner import RUNS
from rollwatch.store import (
    export,
    feedback,
    histories,
    label_scores,
    late_faults,
    pruning,
    retention,
    standing_faults,
)
from rollwatch.store import runs as journal
from rollwatch.store.database import Database

FOLDERS = ("runs", "data-docs")
AIRFLOW_RUNS = ("rollwatch-ingest-", "rollwatch-retrain-")


@dataclass(frozen=True)
class Pruned:
    run_folders: int
    data_versions: int
    weeks_of_series: int
    deployments_in_lake: int
    deployments_in_database: int

    def __str__(self) -> str:
        return (
            f"{self.run_folders:,} folders of runs, {self.data_versions:,} data versions, "
            f"{self.weeks_of_series:,} weeks of a service's series, {self.deployments_in_lake:,} "
            f"deployments in the lake and {self.deployments_in_database:,} in the database"
        )


def _delete(store: ObjectStore, folder: str) -> None:
    for key in store.modified(folder):
        store.delete(key)
    if store.local:
        shutil.rmtree(store.local / folder, ignore_errors=True)


def _folder_of(page: str | None) -> str:
    return str(PurePosixPath(page or "").parent)


def _last_written(store: ObjectStore, tops: Collection[str]) -> dict[str, float]:
    times: dict[str, float] = {}
    for top in tops:
        for key, written in store.modified(top).items():
            folder = "/".join(key.split("/")[:2])
            times[folder] = max(times.get(folder, 0), written)
    return times


def _old_runs(
    settings: Settings, now: float, began: float, versions: list[Version], unwanted: list[str]
) -> list[tuple[ObjectStore, str]]:
    """Data Docs go with their data version. Runs that a registered version came from stay."""
    artifacts, home = (
        ObjectStore.at(settings.artifacts_address, settings),
        ObjectStore(str(settings.home)),
    )
    before = now - settings.orchestration.keep_days * DAY
    since = 0 if "keep_days" in settings.orchestration.model_fields_set else began
    orphans = {f"{findings.DOCS}/{key}" for key in data_versions.keys(settings, unwanted)}
    kept = {_folder_of(one.lineage.get("data_docs")) for one in versions}
    scheduled = tuple(f"{top}/{name}" for top in FOLDERS for name in AIRFLOW_RUNS)
    old = [
        (artifacts, folder)
        for folder, written in _last_written(artifacts, FOLDERS).items()
        if folder not in kept
        and (folder in orphans or (written < before and folder.startswith(scheduled)))
    ]
    kept = {f"{RUNS}/{one.run_id}" for one in versions}
    local = _last_written(home, [RUNS]).items()
    return old + [
        (home, at) for at, written in local if at not in kept and since < written < before
    ]


def _old_snapshots(
    settings: Settings, now: float, began: float, versions: list[Version]
) -> list[str]:
    since = 0 if "snapshot_days" in settings.retention.model_fields_set else began
    before = now - settings.retention.snapshot_days * DAY
    learned_from = (snapshots.current(settings, str(one.data_version)) for one in versions)
    needed = {snapshots.latest(settings), *learned_from}
    taken = snapshots.taken(settings).items()
    return [version for version, at in taken if since < at < before and version not in needed]


def _sweep(settings: Settings, database: Database, now: float, versions: list[Version]) -> None:
    """What nobody would miss."""
    before = now - settings.orchestration.keep_days * DAY
    journal.forget(database, before, {one.run_id for one in versions})
    standing_faults.forget(database, before)
    named = {findings.key_in(one.lineage.get("data_docs")) for one in versions}
    named |= data_versions.keys(settings, data_versions.made(settings))
    findings.prune(settings, before, named)
    histories.forget_unused(database, now - retention.PART_DAYS * DAY)
    late_faults.forget_unused(database, (held := revisions.deployments(settings)).values())
    label_scores.keep_only(database, held)
    revisions.sweep(settings, now)
    readings.sweep(settings, now)
    cache = ObjectStore.at(settings.cache_address, settings)
    for key, written in cache.modified(memo.FOLDER).items():
        if written < now - settings.retention.training_days * DAY:
            cache.delete(key)


def prune(settings: Settings, now: float, dry_run: bool = False) -> Pruned:
    with Registry(settings) as registry:
        database, versions = (
            registry.database,
            [one for kind in KINDS for one in registry.versions(kind)],
        )
        began = pruning.retention_began(database)
        ids, labels = export.lake_ids(database), feedback.given_labels(database)
        labelled = {ids.get(one.deployment_id, one.deployment_id) for one in labels}
        lake = removal.expire(settings, now, labelled, dry_run)
        held, expired = revisions.deployments(settings), set(lake.deployments)
        unwanted = _old_snapshots(settings, now, began, versions)
        runs = _old_runs(settings, now, began, versions, unwanted)
        served = len(retention.old_deployments(settings, database, now, held, expired))
        if not dry_run:
            for store, folder in runs:
                _delete(store, folder)
            snapshots.remove(settings, unwanted)
            data_versions.drop(settings, unwanted)
            retention.prune_database(settings, database, now, held, expired)
            _sweep(settings, database, now, versions)
    return Pruned(len(runs), len(unwanted), lake.weeks, len(lake.deployments), served)


def tidy(settings: Settings, now: int) -> str:
    return f"Deleted {prune(settings, now)}"
