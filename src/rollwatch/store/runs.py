"""What each step of each run did, whichever orchestrator ran it."""

import time
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, Literal

import sqlalchemy as sa

from rollwatch.store import tables
from rollwatch.store.database import Database

Status = Literal["running", "waiting", "done", "skipped", "refused", "failed"]
UNDER_WAY = ("running", "waiting")
_steps = tables.run_steps


@dataclass(frozen=True)
class StepRecord:
    run_id: str
    step: str
    status: Status
    summary: str
    started_at: float
    seconds: float = 0.0
    details: dict[str, Any] = field(default_factory=dict)
    first_started_at: float | None = None
    """The start of its first attempt, which outlasts a retry."""
    expires_at: float | None = None
    """By when a step that is under way will have shown again that it is alive."""
    link: str | None = None
    """Its task's page in Airflow."""

    @property
    def run_link(self) -> str | None:
        return self.link and self.link.rpartition("/tasks/")[0]

    @property
    def state(self) -> str:
        """Its status, or `stopped` if it was killed and so could not say how it ended."""
        is_silent = self.status in UNDER_WAY and (self.expires_at or 0) < time.time()
        return "stopped" if is_silent else self.status


def put(db: Database, record: StepRecord) -> None:
    """A step that is taken again replaces its earlier attempt."""
    with db.write() as connection:
        db.upsert(connection, _steps, vars(record))


def renew(db: Database, run_id: str, step: str, now: float, expires_at: float) -> None:
    running = _steps.update().filter_by(run_id=run_id, step=step, status="running")
    with db.write() as connection:
        connection.execute(running.values(seconds=now - _steps.c.started_at, expires_at=expires_at))


def begin_anew(db: Database, run_id: str, now: float) -> None:
    with db.write() as connection:
        connection.execute(_steps.update().filter_by(run_id=run_id).values(first_started_at=now))


def step_of(db: Database, run_id: str, step: str) -> StepRecord | None:
    with db.read() as connection:
        row = connection.execute(_steps.select().filter_by(run_id=run_id, step=step)).first()
    return StepRecord(**row._mapping) if row else None


def steps_of(db: Database, run_ids: Collection[str]) -> dict[str, list[StepRecord]]:
    query = _steps.select().where(_steps.c.run_id.in_(run_ids)).order_by(_steps.c.started_at)
    found = defaultdict(list)
    with db.read() as connection:
        for row in connection.execute(query).mappings():
            found[row["run_id"]].append(StepRecord(**row))
    return {run_id: found[run_id] for run_id in run_ids if run_id in found}


def newest(db: Database, skip: int, most: int, step: str | None = None) -> tuple[list[str], int]:
    """A page of runs, and how many there are. `step` keeps those that have it."""
    runs = sa.select(_steps.c.run_id).group_by(_steps.c.run_id)
    runs = runs.where(_steps.c.step == step) if step else runs
    page = runs.order_by(sa.func.max(_steps.c.started_at).desc()).offset(skip).limit(most)
    with db.read() as connection:
        count = connection.scalar(sa.select(sa.func.count()).select_from(runs.subquery()))
        return list(connection.scalars(page)), count or 0


def last_started(db: Database, step: str, status: Status | None = None) -> float | None:
    query = sa.select(sa.func.max(_steps.c.started_at)).where(_steps.c.step == step)
    with db.read() as connection:
        return connection.scalar(query.where(_steps.c.status == status) if status else query)


def forget(db: Database, before: float, kept: Collection[str]) -> None:
    """The last ingest that worked stays, since its age is what shows that none has since."""
    last = min(last_started(db, step, "done") or before for step in ("ingest", "snapshot"))
    runs = sa.select(_steps.c.run_id).group_by(_steps.c.run_id)
    old = runs.having(sa.func.max(_steps.c.started_at) < min(before, last))
    with db.write() as connection:
        connection.execute(
            _steps.delete().where(_steps.c.run_id.in_(old), _steps.c.run_id.not_in(kept))
        )


def times_of(db: Database, run_id: str, step: str) -> tuple[float | None, float | None]:
    """When a run first began, and when one of its steps last ended well."""
    steps = steps_of(db, [run_id]).get(run_id, [])
    begun = min((one.first_started_at or one.started_at for one in steps), default=None)
    done = (one for one in steps if (one.step, one.status) == (step, "done"))
    return begun, next((one.started_at + one.seconds for one in done), None)
