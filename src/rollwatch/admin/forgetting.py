"""Removes what should never have been stored, from the lake and the database, on record."""

from dataclasses import dataclass

from rollwatch.core.time import iso
from rollwatch.errors import ConflictError, NotFoundError, shown
from rollwatch.lake import removal
from rollwatch.lake.removal import Removed
from rollwatch.settings import Settings
from rollwatch.store import deployments, feedback, pruning, watches
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record


@dataclass(frozen=True)
class Subject:
    """A deployment, or a service, or a range of time of one service or of all."""

    deployment: str | None = None
    service: str | None = None
    span: tuple[int, int] | None = None

    def __str__(self) -> str:
        if self.deployment:
            return f"the deployment {shown(self.deployment)}"
        whose = f"the service {shown(self.service)}" if self.service else "every service"
        return f"{whose} from {iso(self.span[0])} to {iso(self.span[1])}" if self.span else whose


@dataclass(frozen=True)
class Forgotten:
    weeks_of_series: int
    deployments: list[str]


def _served(database: Database, subject: Subject) -> list[Record]:
    if subject.deployment:
        return list(deployments.find_all(database, [subject.deployment]).values())
    found = (
        [] if subject.span else deployments.listing(database, service=subject.service, limit=None)
    )
    return [one for one in found if len(one.services) == 1]


def _from_lake(settings: Settings, subject: Subject, dry_run: bool) -> Removed:
    if subject.deployment:
        return removal.forget_deployment(settings, subject.deployment, dry_run)
    if subject.span:
        return removal.forget_range(settings, subject.service, *subject.span, dry_run)
    return removal.forget_service(settings, str(subject.service), dry_run)


def forget(
    settings: Settings, database: Database, subject: Subject, by: str, reason: str, dry_run: bool
) -> Forgotten:
    """The database goes first, so that no ingest brings it back. After a kill, ask again."""
    served, lake = _served(database, subject), _from_lake(settings, subject, dry_run=True)
    if running := [one.id for one in served if one.state == "open"]:
        raise ConflictError(f"the deployment {shown(running[0])} is open. Finish it first")
    whole = None if subject.span else subject.service
    watched = whole and (watches.find(database, whole) or feedback.marks(database, whole))
    if not (served or watched or lake.weeks or lake.tables):
        raise NotFoundError(f"nothing is stored of {subject}")
    ids = sorted({*lake.deployments, *(one.id for one in served)})
    if not dry_run:
        with database.write(patient=True) as connection:
            pruning.note_removal(connection, str(subject), by, reason)
            for id in ids:
                pruning.forget_deployment(connection, id)
            if subject.span:
                pruning.forget_readings(connection, *subject.span)
            elif whole:
                pruning.forget_service(connection, whole)
        _from_lake(settings, subject, dry_run=False)
    return Forgotten(lake.weeks, ids)
