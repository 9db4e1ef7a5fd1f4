"""Applies the retention settings to the database."""

import logging
import math
from collections.abc import Collection, Mapping

from rollwatch.core.records import Deployment
from rollwatch.core.time import DAY
from rollwatch.settings import Settings
from rollwatch.store import histories, pruning, release_watches
from rollwatch.store.database import Database

log = logging.getLogger(__name__)
# Past this, no new deployment's history reaches back to a part.
PART_DAYS = 8


def old_deployments(
    settings: Settings,
    db: Database,
    now: float,
    lake: Mapping[str, Deployment],
    expired: Collection[str] = (),
) -> dict[str, pruning.Condition]:
    """Those that the lake really holds, or that are past a limit which the user set, and why.

    `expired` are the ids that `retention.series_days` has just taken from the lake.
    """
    ingested = pruning.ingested_before(now - settings.service.keep_days * DAY)
    old = {one.id: ingested for one in pruning.candidates(db, ingested) if one.is_held_by(lake)}
    if expired:
        found = pruning.candidates(db, ever := pruning.ingested_before(math.inf))
        old |= {one.id: ever for one in found if (one.lake_id or one.id) in expired}
    if (days := settings.retention.served_days) is not None:
        unread = pruning.never_ingested(now - days * DAY)
        old |= {one.id: unread for one in pruning.candidates(db, unread)}
    # The watch after a release needs its history.
    watched = release_watches.deployment_ids(db, now) if old else set()
    return {id: why for id, why in old.items() if id not in watched}


def prune_database(
    settings: Settings,
    db: Database,
    now: float,
    lake: Mapping[str, Deployment],
    expired: Collection[str] = (),
    limit: int | None = None,
) -> int:
    """Returns how many deployments went."""
    old = list(old_deployments(settings, db, now, lake, expired).items())[:limit]
    if old:
        # With the service stopped, nothing else would end a watch.
        release_watches.expire(db, now)
    # One at a time, so that steps need not wait long for the writer's turn.
    if gone := [id for id, why in old if pruning.prune(db, id, why, now)]:
        if only := sum(id not in lake for id in gone):
            log.info("Retention deleted %s deployments, of which the lake has no copy", only)
        histories.forget_unused(db, now - PART_DAYS * DAY)
        db.shrink()
    return len(gone)
