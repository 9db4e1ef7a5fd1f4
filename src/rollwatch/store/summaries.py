"""Closed deployments as rows of a list: filtered, counted and paged by the database."""

import json
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from rollwatch.store import tables
from rollwatch.store.database import Database
from rollwatch.store.deployments import IS_CLOSED, SAMPLE

_column, _deployed = tables.deployments.c, tables.deployed_services.c
_EVIDENCE = sa.case((_column.verdict != "healthy", _column.explanation["evidence"]))
_NAMES = ("id", "services", "start", "end", "state", "outcome", "verdict", "score")
_ROWS = sa.select(*(_column[name] for name in _NAMES), _EVIDENCE)


def _of_service(condition: sa.ColumnElement[bool]) -> sa.ColumnElement[bool]:
    return sa.exists().where(_deployed.deployment_id == _column.id, condition)


@dataclass(frozen=True)
class Search:
    words: Sequence[str] = ()
    """They only narrow the search: the evidence is matched as JSON, with its keys and numbers."""
    service: str = ""
    among: Collection[str] | None = None
    not_among: Collection[str] = ()
    since: int | None = None
    samples: bool = True

    @property
    def conditions(self) -> list[sa.ColumnElement[bool]]:
        found: list[sa.ColumnElement[bool]] = [IS_CLOSED, _column.id.not_in(self.not_among)]
        found += [] if self.among is None else [_column.id.in_(self.among)]
        found += [_of_service(_deployed.service == self.service)] if self.service else []
        found += [] if self.since is None else [_column.start >= self.since]
        found += [] if self.samples else [_column.origin != SAMPLE]
        texts = _column.id, sa.cast(_EVIDENCE, sa.Text)
        return found + [
            sa.or_(
                *(text.icontains(word, autoescape=True) for text in texts),
                _of_service(_deployed.service.icontains(word, autoescape=True)),
            )
            for word in self.words
            # JSON spells other characters otherwise.
            if json.dumps(word) == f'"{word}"'
        ]


def newest(
    db: Database, search: Search, verdicts: Collection[str] = (), most: int | None = None
) -> Sequence[Any]:
    query = _ROWS.where(*search.conditions).order_by(_column.start.desc(), _column.id)
    query = query.where(_column.verdict.in_(verdicts)) if verdicts else query
    with db.read() as connection:
        return connection.execute(query.limit(most)).all()


def verdicts(db: Database, search: Search) -> Counter[str | None]:
    query = sa.select(_column.verdict, sa.func.count()).where(*search.conditions)
    with db.read() as connection:
        rows = connection.execute(query.group_by(_column.verdict))
        return Counter({row[0]: row[1] for row in rows})


def ids(db: Database) -> set[str]:
    """Each deployment's own, and any other that it has in the lake."""
    with db.read() as connection:
        rows = connection.execute(sa.select(_column.id, _column.lake_id))
        return {id for row in rows for id in row if id is not None}


def services(db: Database, samples: bool) -> set[str]:
    query = sa.select(_deployed.service).distinct()
    made_up = sa.select(_column.id).where(_column.origin == SAMPLE)
    with db.read() as connection:
        return set(
            connection.scalars(
                query if samples else query.where(_deployed.deployment_id.not_in(made_up))
            )
        )


def has_real(db: Database) -> bool:
    with db.read() as connection:
        return bool(connection.scalar(sa.select(sa.exists().where(_column.origin != SAMPLE))))
