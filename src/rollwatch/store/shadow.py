"""What a challenger would have said of the deployments that another version judged."""

import time
from dataclasses import asdict, dataclass, fields
from typing import Any

import sqlalchemy as sa

from rollwatch.store import tables
from rollwatch.store.database import Database
from rollwatch.store.deployments import CURRENT, IS_CLOSED, IS_OPEN, RECORDS, Record, records

OPEN_RESCORE_SECONDS = 120
_shadow, _deployment = tables.shadows.c, tables.deployments.c


@dataclass(frozen=True)
class Disagreement:
    deployment_id: str
    served_version: str | None
    served_verdict: str
    served_score: float
    shadow_verdict: str
    shadow_score: float


@dataclass(frozen=True)
class Comparison:
    version: str
    scored: int
    disagreements: list[Disagreement]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def awaiting(db: Database, version: str, limit: int) -> list[Record]:
    """Deployments that changed since `version` scored them: closed before open, newest first."""
    recent = IS_OPEN & (_shadow.scored_at > time.time() - OPEN_RESCORE_SECONDS)
    done = sa.exists().where(
        _shadow.deployment_id == _deployment.id,
        _shadow.version == version,
        (_shadow.revision == CURRENT["revision"]) | recent,
    )
    # What has been ingested is the review's to replay, and may be what the challenger learned from.
    query = RECORDS.where(
        IS_OPEN | IS_CLOSED,
        _deployment.ingested_at.is_(None),
        CURRENT["steps"] > 0,
        _deployment.model_version.is_distinct_from(version),
        ~done,
    )
    return records(db, query.order_by(IS_OPEN, _deployment.opened_at.desc()).limit(limit))


def put(db: Database, record: Record, version: str, result: tuple[str, float] | None) -> None:
    """Stores the challenger's verdict and score, or None if it cannot judge this deployment."""
    verdict, score = result or (None, None)
    row = {
        "deployment_id": record.id,
        "version": version,
        "revision": record.revision,
        "scored_at": time.time(),
        "served_version": record.model_version,
        "served_verdict": record.verdict,
        "served_score": record.score,
        "shadow_verdict": verdict,
        "shadow_score": score,
    }
    with db.write() as connection:
        db.upsert(connection, tables.shadows, row)


def comparison(db: Database, version: str) -> Comparison:
    """The deployments that one of the two would roll back and the other would not."""
    scored = (_shadow.version == version) & _shadow.shadow_verdict.is_not(None)
    differ = (_shadow.served_verdict == "rollback") != (_shadow.shadow_verdict == "rollback")
    query = sa.select(*(_shadow[each.name] for each in fields(Disagreement))).where(scored, differ)
    with db.read() as connection:
        count = connection.execute(sa.select(sa.func.count()).where(scored)).scalar_one()
        rows = connection.execute(query.order_by(_shadow.scored_at.desc()))
        return Comparison(version, count, [Disagreement(*row) for row in rows])
