"""Checks of an installation. Each one says what it found, or what to fix."""

import shutil
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from rollwatch.admin import coverage
from rollwatch.core.addresses import public
from rollwatch.core.homes import check_whole
from rollwatch.core.records import ServiceFrame
from rollwatch.errors import (
    ConflictError,
    FormatError,
    InputError,
    RollwatchError,
    UnavailableError,
)
from rollwatch.lake import revisions, snapshots
from rollwatch.lake.object_store import ObjectStore
from rollwatch.meaning.coverage import Coverage
from rollwatch.meaning.records import Meaning
from rollwatch.meaning.resolve import meanings_in
from rollwatch.registry.kinds import KINDS, Kind, check_candidates
from rollwatch.registry.registry import Registry
from rollwatch.registry.tracking import aliases_of, sqlite_file, tracking
from rollwatch.settings import Settings
from rollwatch.sources.catalog import open_source
from rollwatch.sources.with_logs import SourceWithLogs
from rollwatch.store import answers
from rollwatch.store.database import open_database
from rollwatch.training.parallel import dask_client

LEAST_FREE_BYTES = 200_000_000
DASK_WORKER_SECONDS = 5
FIRST_RUN = "`rollwatch run --data DIR`"


@dataclass(frozen=True)
class Finding:
    check: str
    status: Literal["ok", "note", "problem"]
    message: str
    services: dict[str, dict[str, object]] | None = None
    """For `coverage`: the same, by service, as lists."""


class Note(str):
    """A finding that needs no fix, but that the user should hear."""


def _not_created(address: str) -> bool:
    file = sqlite_file(address)
    return file is not None and not file.exists()


def _settings(settings: Settings) -> str:
    check_candidates(settings)
    return f"valid; model {' or '.join(settings.model.candidates)}, {settings.labels.set} labels"


def _gpu(settings: Settings) -> str:
    if (device := settings.model.device) == "cpu":
        return "not looked for, since model.device is cpu"
    from rollwatch.numerics.gpu import find_gpu

    if (gpu := find_gpu()).state == "ready":
        return gpu.message
    if device == "cuda":
        raise InputError(f"model.device is cuda, but {gpu.message}")
    said = f"networks train on the CPU, since {gpu.message}"
    return Note(said) if gpu.state == "unsuited" else said


def _nearest_existing(path: Path) -> Path:
    return next(one for one in (path, *path.parents) if one.exists())


def _home(settings: Settings) -> str:
    check_whole(settings.home)
    existing = _nearest_existing(settings.home)
    if not existing.is_dir():
        raise InputError(f"{existing} is a file; choose another --home")
    ObjectStore(str(existing)).check()
    free = shutil.disk_usage(existing).free
    if free < LEAST_FREE_BYTES:
        raise UnavailableError(
            f"{settings.home} has {free / 1e6:.0f} MB free; its cache and runs can be deleted"
        )
    return f"{settings.home}, {free / 1e9:.1f} GB free"


def _writable(address: str, settings: Settings) -> str:
    store = ObjectStore.at(address, settings)
    if store.local is None:
        store.check()
    else:
        ObjectStore(str(_nearest_existing(store.local))).check()
    return address


def _lake(settings: Settings) -> str:
    address = _writable(settings.lake_address, settings)
    if revisions.lake_step(settings) is None:
        return Note(f"{address} is empty; fill it with {FIRST_RUN}")
    dataset = revisions.open_lake(settings)
    for service in dataset.services:
        dataset.frame(service)
    return (
        f"{address}: {len(dataset.services):,} services, {len(dataset.deployments):,} deployments"
    )


def _snapshots(settings: Settings) -> str:
    address = _writable(settings.snapshots_address, settings)
    if (latest := snapshots.latest(settings)) is None:
        return Note(f"{address} has no data version yet")
    dataset = snapshots.open_snapshot(latest, settings)
    for service in dataset.services:
        dataset.frame(service)
    return f"{address}: the latest data version is {latest}"


def _database(settings: Settings) -> str:
    if _not_created(settings.database_address):
        return Note(f"{public(settings.database_address)} will be created on first use")
    with open_database(settings) as database, database.read() as connection:
        said = connection.exec_driver_sql(
            "PRAGMA quick_check" if database.is_sqlite else "SELECT 'ok'"
        )
        if (state := said.scalar()) != "ok":
            raise InputError(f"{database.name} is damaged ({state}); restore it from a backup")
        return database.name


def _registry(settings: Settings, repair: bool) -> str:
    address, wanted = public(settings.registry_address), {}
    if not _not_created(settings.database_address):
        with Registry(settings) as registry:
            wanted = {kind: aliases_of(registry.versions(kind)) for kind in KINDS}
            for kind in KINDS if repair else ():
                registry.mirror(kind)
    if _not_created(settings.registry_address):
        if any(wanted.values()):
            raise InputError(f"{address} is gone; restore it from a backup, or set stores.registry")
        return Note(f"{address} will be created by the first run")
    with tracking(settings) as mlflow:
        for kind in KINDS:
            if (shown := mlflow.aliases(kind)) != wanted.get(kind, {}):
                raise ConflictError(
                    f"MLflow's {kind} aliases are {shown}, but the database, which decides, has "
                    f"{wanted.get(kind, {})}. Check stores.database, then run `doctor --repair`"
                )
    return address


def _champion(kind: Kind, settings: Settings) -> str:
    none = Note(f"none yet; train one with {FIRST_RUN}")
    if _not_created(settings.database_address):
        return none
    with Registry(settings) as registry:
        if (champion := registry.champion(kind)) is None:
            reverted = any(one.action == "revert" for one in registry.events(kind))
            return Note(f"reverted, so {KINDS[kind].built_in} is in service") if reverted else none
        try:
            bundle = registry.load(champion)
        except RollwatchError as error:
            advice = f"Restore a backup, or {champion.command('revert')}"
            raise InputError(f"{error}. {advice}") from error
    if settings.source_name:
        with open_source(settings) as source:
            changed = bundle.mismatches(settings.source.step_seconds, source.definitions)
        if changed:
            raise InputError(f"{'; '.join(changed)}. Undo the change of its query, or retrain")
    said = f"version {champion.number} ({champion.name}) loads, and its checksums match"
    return Note(f"{said}; it is provisional") if champion.provisional else said


def _source(settings: Settings) -> str:
    if not settings.source_name:
        return Note("not configured; clients must send history and points themselves")
    with open_source(settings) as source:
        return source.check()


def _loki(settings: Settings) -> str:
    if not settings.source_name:
        raise InputError("logs are only read beside a source of metrics, and none is configured")
    with open_source(settings) as source:
        return source.check_logs() if isinstance(source, SourceWithLogs) else ""


def _meanings(settings: Settings) -> str:
    """Of the source's metrics, by their names and queries, and of those in the lake."""
    found: dict[str, Meaning] = {}
    # The database has a check of its own.
    with suppress(RollwatchError):
        settings = answers.applied(settings)
    if settings.source_name:
        with open_source(settings) as source:
            metrics = tuple(source.definitions)
            nothing = ServiceFrame("", metrics, 0, 1, np.empty((len(metrics), 0)))
            found = meanings_in(nothing, settings.decision, source.definitions)
    if revisions.lake_step(settings):
        try:
            dataset = revisions.open_lake(settings)
            for frame in map(dataset.frame, dataset.services):
                found |= meanings_in(frame, settings.decision, dataset.definitions)
        except FormatError:
            return Note("not known until the lake is mended")
    by_meaning = defaultdict(list)
    for metric, meaning in sorted(found.items(), key=lambda pair: (-pair[1].doubt, pair[0])):
        by_meaning[str(meaning)].append(metric)
    said = "; ".join(f"{' '.join(names)}: {meaning}" for meaning, names in by_meaning.items())
    if any(one.is_open for one in found.values()):
        return Note(f"{said}. Say which way the first are bad: rollwatch meanings METRIC up|down")
    return said or Note("none yet")


def _coverage(settings: Settings) -> tuple[dict[str, Coverage], list[str]]:
    """Also what the source would not give."""
    with suppress(RollwatchError):
        settings = answers.applied(settings)
    if settings.source_name:
        with open_source(settings) as source:
            found = coverage.in_source(source, settings.decision, time.time())
            return found, [
                f"{name} is read without {part}" for name in found for part in source.left_out(name)
            ]
    if revisions.lake_step(settings):
        return coverage.in_dataset(revisions.open_lake(settings), settings.decision), []
    if _not_created(settings.database_address):
        return {}, []
    with open_database(settings) as database:
        return coverage.as_last_judged(settings, database, None), []


def _covered(settings: Settings, is_sound: bool) -> Iterator[Finding]:
    """A finding for all the services of which the same can be said."""
    try:
        found, left_out = _coverage(settings) if is_sound else ({}, [])
    except (RollwatchError, OSError) as error:
        yield Finding("coverage", "note", f"not known: {error}")
        return
    if not found:
        why = "no service has values yet" if is_sound else "the source cannot be read"
        yield Finding("coverage", "note", f"not known: {why}")
    yield from (Finding("slices", "note", text) for text in left_out)
    for one in dict.fromkeys(found.values()):
        alike = {name: one for name in found if found[name] == one}
        listed = dict.fromkeys(alike, one.as_json())
        yield Finding("coverage", "note" if one.gaps else "ok", coverage.lines(alike)[0], listed)


def _dask(address: str) -> str:
    with dask_client(address, DASK_WORKER_SECONDS) as client:
        return f"{address}: {len(client.nthreads())} workers"


def examine(settings: Settings, repair: bool = False) -> Iterator[Finding]:
    """Runs every check, whatever the others found. `repair` rewrites MLflow's aliases."""
    checks: dict[str, Callable[[], str]] = {
        "settings": partial(_settings, settings),
        "gpu": partial(_gpu, settings),
        "home": partial(_home, settings),
        "lake": partial(_lake, settings),
        "snapshots": partial(_snapshots, settings),
        "cache": partial(_writable, settings.cache_address, settings),
        "artifacts": partial(_writable, settings.artifacts_address, settings),
        "database": partial(_database, settings),
        "registry": partial(_registry, settings, repair),
        **{f"champion {kind}": partial(_champion, kind, settings) for kind in KINDS},
        settings.source_name or "prometheus": partial(_source, settings),
        "metrics": partial(_meanings, settings),
    }
    if settings.loki.url:
        checks["loki"] = partial(_loki, settings)
    if settings.stores.dask_scheduler:
        checks["dask"] = partial(_dask, settings.stores.dask_scheduler)
    failed = set()
    for name, check in checks.items():
        try:
            message = check()
        except (RollwatchError, OSError) as error:
            failed.add(name)
            yield Finding(name, "problem", str(error))
        else:
            yield Finding(name, "note" if isinstance(message, Note) else "ok", str(message))
    yield from _covered(settings, settings.source_name not in failed)
