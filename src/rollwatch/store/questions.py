"""Which run is asking a person about a version. At most one is."""

from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from rollwatch.store import runs, tables
from rollwatch.store.database import Database

NOBODY = ""
"""The asker of a question that was called for, and that no run has taken up yet."""
_questions = tables.questions
_ASKED = _questions.select().where(_questions.c.asker != NOBODY)


@dataclass(frozen=True)
class Question:
    kind: str
    version: int
    asker: str
    seen: int
    """The state of the version that it shows."""
    expires_at: float
    heard_at: float
    """When its run last showed that it is alive."""


def find(db: Database, kind: str, version: int) -> Question | None:
    with db.read() as connection:
        row = connection.execute(_ASKED.filter_by(kind=kind, version=version)).first()
    return Question(*row) if row else None


def link(db: Database, question: Question) -> str | None:
    """Where it is answered in Airflow."""
    step = runs.step_of(db, question.asker, f"{question.kind}.prepare")
    run = step.run_link if step else None
    return run and f"{run}/tasks/{question.kind}.ask/required_actions"


def _alive(of: Question, heard_since: float) -> sa.Select[*tuple[Any, ...]]:
    """Past its deadline, a run still has a while to act on the silence."""
    alive = (_questions.c.heard_at >= heard_since) & (_questions.c.expires_at > heard_since)
    return _ASKED.filter_by(kind=of.kind, version=of.version).where(alive)


def claim(db: Database, asked: Question, heard_since: float) -> Question:
    """Gives the question that stands: this one, unless another is current and alive."""
    same = _alive(asked, heard_since).filter_by(seen=asked.seen)
    with db.write() as connection:
        db.lock(connection, "questions")
        if row := connection.execute(same.where(_questions.c.asker != asked.asker)).first():
            return Question(*row)
        db.upsert(connection, _questions, vars(asked))
    return asked


def call_for(db: Database, wanted: Question, heard_since: float) -> bool:
    """Whether to call for a run that asks: not while one does, or an earlier call holds."""
    call = {"kind": wanted.kind, "asker": NOBODY}
    holds = _questions.select().filter_by(**call, version=wanted.version, seen=wanted.seen)
    holds = holds.where(_questions.c.expires_at > wanted.heard_at)
    with db.write() as connection:
        db.lock(connection, "questions")
        if any(connection.execute(one).first() for one in (holds, _alive(wanted, heard_since))):
            return False
        connection.execute(_questions.delete().filter_by(**call))
        db.upsert(connection, _questions, vars(wanted))
    return True


def heard(db: Database, question: Question, now: float) -> None:
    own = {"kind": question.kind, "version": question.version, "asker": question.asker}
    with db.write() as connection:
        connection.execute(_questions.update().filter_by(**own).values(heard_at=now))


def close(db: Database, kind: str, version: int, asker: str) -> None:
    with db.write() as connection:
        connection.execute(_questions.delete().filter_by(kind=kind, version=version, asker=asker))
