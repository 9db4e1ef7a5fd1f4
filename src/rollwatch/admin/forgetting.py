"""Removes what should never have been stored, from the lake and the database, on record."""

from dataclasses import dataclass, replace
from functools import partial

from rollwatch.core.subject import Subject
from rollwatch.errors import ConflictError, NotFoundError, shown
from rollwatch.evaluation.backtest import stored
from rollwatch.lake import removal, revisions, snapshots
from rollwatch.lake.admission import id_in_lake
from rollwatch.lake.object_store import ObjectStore
from rollwatch.settings import Settings
from rollwatch.steps import data_versions, findings
from rollwatch.store import (
    blanking,
    deployments,
    export,
    feedback,
    late_faults,
    memory,
    pruning,
    traces,
    watches,
)
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record


@dataclass(frozen=True)
class Forgotten:
    weeks_of_series: int
    deployments: list[str]
    data_versions: dict[str, str]
    """Each that held some of it, and the one that takes its place."""


def _served(database: Database, subject: Subject) -> list[Record]:
    """The deployments in the database that go whole."""
    if id := subject.deployment:
        own_ids = {new: old for old, new in export.lake_ids(database).items()}
        return list(deployments.find_all(database, [own_ids.get(id, id)]).values())
    if service := subject.whole_service:
        found = deployments.listing(database, service=service, limit=None)
        return [one for one in found if len(one.services) == 1]
    return []


def _erase(
    settings: Settings, database: Database, subject: Subject, dry_run: bool
) -> dict[str, str]:
    successors = snapshots.rewrite(settings, partial(removal.without, subject=subject), dry_run)
    if not dry_run:
        data_versions.hand_over(settings, successors)
        revisions.sweep(settings)
        cache = ObjectStore.at(settings.cache_address, settings)
        for key in cache.modified():
            cache.delete(key)
        database.scrub()
    return successors


def forget(
    settings: Settings,
    database: Database,
    subject: Subject,
    by: str,
    reason: str,
    dry_run: bool = False,
    erase: bool = False,
) -> Forgotten:
    """The database goes first, so that no ingest brings it back. After a kill, ask again."""
    served = _served(database, subject)
    if running := [one.id for one in served if one.state == "open"]:
        raise ConflictError(f"the deployment {shown(running[0])} is open. Finish it first")
    if subject.deployment and served:
        # A folder's rollout may have the same id, and is not meant.
        held = revisions.deployments(settings)
        subject = replace(subject, deployment=id_in_lake(served[0].as_deployment, held))
    lake, whole = removal.forget(settings, subject, dry_run=True), subject.whole_service
    if not (
        served
        or lake.anything
        or memory.holds(database, subject)
        or (whole and (watches.find(database, whole) or feedback.marks(database, whole)))
        or (not subject.deployment and blanking.blank(database, subject, dry_run=True))
        or (erase and removal.allow_again(settings, subject, dry_run=True))
        or (erase and _erase(settings, database, subject, dry_run=True))
    ):
        raise NotFoundError(f"nothing is stored of {subject}")
    ids = sorted({*lake.deployments, *(one.id for one in served)})
    # Such an id in the lake is a folder's, and the row here belongs to another rollout.
    others = export.lake_ids(database).keys() - {one.id for one in served}
    if not dry_run:
        with database.write(patient=True) as connection:
            database.lock(connection, deployments.OPENINGS_LOCK)
            pruning.note_removal(connection, f"{subject}{', erased' * erase}", by, reason)
            for id in set(ids) - others:
                pruning.forget_deployment(connection, id)
            late_faults.forget(connection, subject, set(ids) - others)
            if subject.span:
                pruning.forget_readings(connection, *subject.times)
            if whole:
                pruning.forget_service(connection, whole)
            for one in served:
                traces.release(database, connection, one.id)
            memory.forget(database, connection, subject, {one.id for one in served})
        if not subject.deployment:
            blanking.blank(database, subject, dry_run=False)
        removal.forget(settings, subject)
        stored.forget(settings, {*ids, subject.deployment or ""}, whole)
    if erase and not dry_run:
        findings.erase(settings, {*ids, subject.deployment or ""})
    successors = _erase(settings, database, subject, dry_run) if erase else {}
    return Forgotten(lake.weeks, ids, successors)


def undo(
    settings: Settings, database: Database, subject: Subject, by: str, reason: str, dry_run: bool
) -> None:
    """It brings nothing back itself: the next ingest takes what the sources still have."""
    if not removal.allow_again(settings, subject, dry_run):
        raise NotFoundError(f"{subject} is not among what was forgotten")
    if not dry_run:
        with database.write(patient=True) as connection:
            pruning.note_removal(connection, f"the ban on {subject}", by, reason)
