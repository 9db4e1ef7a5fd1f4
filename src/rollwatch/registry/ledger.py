"""Reads and writes one kind's versions and audit trail on one connection."""

import time
from dataclasses import asdict
from itertools import takewhile
from typing import Any

import sqlalchemy as sa

from rollwatch.errors import NotFoundError
from rollwatch.registry.kinds import Kind
from rollwatch.registry.records import Action, Event, Review, Status, Trial, Version
from rollwatch.store.reviews import EVENTS, VERSIONS

LARGEST_NUMBER = 2**31 - 1


def events(connection: sa.Connection) -> list[Event]:
    rows = connection.execute(sa.select(EVENTS).order_by(EVENTS.c.id))
    return [Event(**row) for row in rows.mappings()]


def _version(row: sa.RowMapping) -> Version:
    review, trial = row["review"], row["trial"]
    parsed = {
        "review": review and Review.from_json(review),
        "trial": trial and Trial.from_json(trial),
    }
    return Version(**{**row, **parsed})


class Ledger:
    """One kind's rows."""

    def __init__(self, connection: sa.Connection, kind: Kind) -> None:
        self.connection = connection
        self.kind = kind

    def versions(self, **equal: object) -> list[Version]:
        query = sa.select(VERSIONS).filter_by(kind=self.kind, **equal).order_by(VERSIONS.c.number)
        return [_version(row) for row in self.connection.execute(query).mappings()]

    def version(self, number: int) -> Version:
        found = self.versions(number=number) if 0 < number <= LARGEST_NUMBER else []
        if not found:
            raise NotFoundError(
                f"there is no {self.kind} version {number}; see `rollwatch models list`"
            )
        return found[0]

    def with_status(self, status: Status) -> Version | None:
        found = self.versions(status=status)
        return found[-1] if found else None

    def champion_number(self) -> int | None:
        query = sa.select(VERSIONS.c.number).filter_by(kind=self.kind, status="champion")
        return self.connection.execute(query).scalar()

    def withdrawn(self) -> set[int]:
        closed = VERSIONS.c.status.in_(("reverted", "rejected"))
        query = sa.select(VERSIONS.c.number).filter_by(kind=self.kind).where(closed)
        return set(self.connection.scalars(query))

    def built_in(self) -> Version:
        return Version.built_in(self.kind, serving=self.champion_number() is None)

    def predecessors(self) -> list[Version]:
        """The versions replaced in good standing since the built-in last served, latest first."""
        retired = {version.number: version for version in self.versions(status="retired")}
        query = sa.select(EVENTS.c.champion_after).filter_by(kind=self.kind)
        served = self.connection.execute(query.order_by(EVENTS.c.id.desc())).scalars().all()
        since = dict.fromkeys(takewhile(lambda number: number is not None, served))
        return [retired[number] for number in since if number in retired]

    def bearing_on(self, number: int) -> list[Event]:
        """All that a decision on a version rests on: its own history, and who was champion."""
        crowning = EVENTS.c.action.in_(("promote", "revert"))
        query = sa.select(EVENTS).filter_by(kind=self.kind).order_by(EVENTS.c.id)
        rows = self.connection.execute(query.where(crowning | (EVENTS.c.version == number)))
        return [Event(**row) for row in rows.mappings()]

    def history(self, number: int) -> list[Event]:
        return [event for event in self.bearing_on(number) if event.version == number]

    def add(self, version: Version) -> None:
        self.connection.execute(sa.insert(VERSIONS).values(asdict(version)))

    def change(self, where: dict[str, object], **values: Any) -> None:
        statement = sa.update(VERSIONS).filter_by(kind=self.kind, **where).values(values)
        self.connection.execute(statement)

    def record(self, action: Action, number: int, before: int | None, by: str, why: str) -> None:
        """Adds a line to the trail, after the change that it tells of."""
        after = self.champion_number()
        event = Event(int(time.time()), self.kind, action, number, before, after, by, why)
        values = {name: value for name, value in asdict(event).items() if name != "id"}
        self.connection.execute(sa.insert(EVENTS).values(values))
