"""Applies the retention settings to the database."""

from rollwatch.core.time import DAY
from rollwatch.settings import Settings
from rollwatch.store import histories, pruning
from rollwatch.store.database import Database

# Past this, no new deployment's history reaches back to a part.
PART_DAYS = 8


def old_deployments(settings: Settings, db: Database, now: float) -> pruning.Condition:
    served = settings.retention.span("served_days", now, pruning.retention_began(db))
    ingested = pruning.ingested_before(now - settings.service.keep_days * DAY)
    return ingested | pruning.never_ingested(*served)


def prune_database(settings: Settings, db: Database, now: float, limit: int | None = None) -> int:
    """Returns how many deployments went."""
    if count := pruning.prune(db, old_deployments(settings, db, now), now, limit):
        histories.forget_unused(db, now - PART_DAYS * DAY)
        db.shrink()
    return count
