"""Deletes what old Airflow runs left in the artifact store, which would grow every hour."""

from contextlib import suppress
from pathlib import PurePosixPath

from rollwatch.core.time import DAY
from rollwatch.lake.object_store import ObjectStore
from rollwatch.registry.kinds import KINDS
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.store import runs as journal

FOLDERS = ("runs", "data-docs")
AIRFLOW_RUNS = ("rollwatch-ingest-", "rollwatch-retrain-")


def _docs_of_versions(settings: Settings) -> set[str]:
    with Registry(settings) as registry:
        pages = [one.lineage.get("data_docs") for kind in KINDS for one in registry.versions(kind)]
    return {str(PurePosixPath(page).parent) for page in pages if page}


def _delete(store: ObjectStore, folder: str, keys: list[str]) -> None:
    for key in keys:
        store.delete(key)
    if store.local:
        top = store.local / folder
        for empty in sorted([top, *top.rglob("*")], reverse=True):
            with suppress(OSError):
                empty.rmdir()


def tidy(settings: Settings, now: int) -> str:
    """Keeps recent runs, and the Data Docs of the data that a registered version learned from."""
    store, kept = ObjectStore.at(settings.artifacts_address, settings), _docs_of_versions(settings)
    runs: dict[str, dict[str, float]] = {}
    for top in FOLDERS:
        for key, written in store.modified(top).items():
            if (name := key.split("/")[1]).startswith(AIRFLOW_RUNS):
                runs.setdefault(f"{top}/{name}", {})[key] = written
    days = settings.orchestration.keep_days
    old = [
        folder
        for folder, files in runs.items()
        if folder not in kept and max(files.values()) < now - days * DAY
    ]
    for folder in old:
        _delete(store, folder, list(runs[folder]))
    with Registry(settings) as registry:
        trained = {one.run_id for kind in KINDS for one in registry.versions(kind)}
        journal.forget(registry.database, now - days * DAY, trained)
    return f"Deleted {len(old)} folders of runs that are more than {days} days old"
