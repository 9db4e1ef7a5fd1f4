"""Which run is asking a person about a version. At most one is."""

from dataclasses import dataclass

from rollwatch.store import tables
from rollwatch.store.database import Database

_questions = tables.questions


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
        row = connection.execute(_questions.select().filter_by(kind=kind, version=version)).first()
    return Question(*row) if row else None


def claim(db: Database, asked: Question, heard_since: float) -> Question:
    """Gives the question that stands: this one, unless another is current and alive."""
    same = _questions.select().filter_by(kind=asked.kind, version=asked.version, seen=asked.seen)
    alive = (_questions.c.heard_at >= heard_since) & (_questions.c.expires_at > asked.heard_at)
    with db.write() as connection:
        db.lock(connection, "questions")
        if row := connection.execute(same.where(alive, _questions.c.asker != asked.asker)).first():
            return Question(*row)
        db.upsert(connection, _questions, vars(asked))
    return asked


def heard(db: Database, question: Question, now: float) -> None:
    own = {"kind": question.kind, "version": question.version, "asker": question.asker}
    with db.write() as connection:
        connection.execute(_questions.update().filter_by(**own).values(heard_at=now))


def close(db: Database, kind: str, version: int, asker: str) -> None:
    with db.write() as connection:
        connection.execute(_questions.delete().filter_by(kind=kind, version=version, asker=asker))
