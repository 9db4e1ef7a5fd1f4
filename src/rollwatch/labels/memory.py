"""Which of the stored releases are good ones now, and the memory that they make for a rollout."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import sqlalchemy as sa

from rollwatch.core.dataset import Dataset
from rollwatch.core.memory import Standing, Trace, latest
from rollwatch.core.records import Deployment
from rollwatch.labels.bot import Bot
from rollwatch.labels.standing import standing
from rollwatch.settings import Settings
from rollwatch.store import feedback, late_faults, memory, strikes, traces
from rollwatch.store.database import Database
from rollwatch.store.memory import Release
from rollwatch.store.strikes import Strike
from rollwatch.store.traces import Stored


class Entry(NamedTuple):
    release: Release
    scores: dict[str, int]
    standing: Standing | None
    """Whether it is struck or not."""
    strike: Strike | None
    failed_late: bool

    @property
    def is_good(self) -> bool:
        return self.standing is not None and self.strike is None

    @property
    def forgives(self) -> bool:
        return self.is_good and self.standing == "label" and self.release.stopped


def assess(connection: sa.Connection, settings: Settings, held: Sequence[Release]) -> list[Entry]:
    """One service's releases, oldest first, by what is known of them at this moment."""
    if not held:
        return []
    rules, since = settings.labels.bot, held[0].start
    deployments = [
        Deployment(one.deployment_id, tuple(one.services), *one.span[1:], outcome=one.last_outcome)
        for one in held
    ]
    names = {name for one in held for name in one.services}
    marked = feedback.incidents_since(connection, names, since - rules.incident_margin_seconds)
    known = Dataset.of([], step_seconds=1, deployments=deployments, incidents=marked)
    bot = Bot(replace(known, late_faults=late_faults.spans_of(connection, names)), settings)
    struck, found = strikes.standing(connection, held[0].service, since), []
    for one, deployment, scores in zip(
        held, deployments, memory.scores(connection, held), strict=True
    ):
        by = standing(deployment, list(scores.values()), bot)
        troubled = rules.avoid_incidents and any(each["incident"] for each in one.accounts.values())
        strike = next((each for each in struck if each.span.is_same(one.span)), None)
        by = None if troubled and by != "label" else by
        beside = any(each.get("beside_a_fault") for each in one.accounts.values())
        # As in a replay. Of what it judged itself, the service has told whose fault it was.
        by = "outcome" if by == "label" and beside and not one.served else by
        found.append(Entry(one, scores, by, strike, bot.failed_late(deployment)))
    return found


def entries(db: Database, settings: Settings, service: str) -> list[Entry]:
    with db.read() as connection:
        return assess(connection, settings, memory.releases(connection, service))


def _once(held: Iterable[Entry]) -> list[Entry]:
    """The good ones that were measured. One that was served twice has one vote."""
    found: list[Entry] = []
    for one in held:
        if not (one.is_good and one.release.digest):
            continue
        if not (found and found[-1].release.span.is_same(one.release.span)):
            found.append(one)
        elif one.forgives or not found[-1].forgives:
            found[-1] = one
    return found


def counting(held: Iterable[Entry], start: int) -> list[Entry]:
    """Those that count for a rollout which begins at `start`, found without reading a trace."""
    # A false rollback is often called normal, and tried again, before anyone has finished it.
    ended = _once(
        one
        for one in held
        if one.release.end <= start
        or (one.forgives and one.release.served and one.release.start < start)
    )
    return latest(ended, start, lambda one: one.release.end if one.forgives else None)


def traces_of(db: Database, held: Sequence[Entry]) -> list[Stored]:
    loaded = traces.load(db, [one.release.digest for one in held if one.release.digest])
    return [
        replace(trace, standing=one.standing or trace.standing)
        for one in held
        if (trace := loaded.get(one.release.digest or ""))
    ]


def recall(db: Database, settings: Settings, services: Iterable[str], start: int) -> list[Stored]:
    """The memory for a rollout that begins at `start`."""
    chosen = (counting(entries(db, settings, service), start) for service in services)
    return traces_of(db, [one for each in chosen for one in each])


def good_traces(db: Database, settings: Settings, services: Iterable[str]) -> tuple[Trace, ...]:
    """All that are held, for replays to choose from."""
    each = (traces_of(db, _once(entries(db, settings, service))) for service in services)
    return tuple(trace for found in each for trace in found)
