"""Each service's latest releases, good or not, with what their sources say of them.

Which are good is decided on reading, by `labels.memory`.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Literal, NotRequired, TypedDict

import sqlalchemy as sa

from rollwatch.core.agreement import agreement
from rollwatch.core.memory import RELEASES, Span, Trace
from rollwatch.core.outcomes import failure_in
from rollwatch.core.records import SAME_ROLLOUT_SECONDS
from rollwatch.core.subject import Subject
from rollwatch.store import moderation, tables, traces
from rollwatch.store.database import Database
from rollwatch.store.deployments import CURRENT, IS_OPEN, SAMPLE, Record
from rollwatch.store.prepared import Prepared

UNKNOWN, BY_ROLLWATCH = "unknown", "rolled_back_by_rollwatch"
# For each service, apart, so that a run of failed attempts pushes out nothing that counts.
MOST = {"forgiving": 2 * RELEASES, "failed": 2 * RELEASES, "other": 3 * RELEASES}
Origin = Literal["lake", "folder", "source"]


class Account(TypedDict):
    """What a dataset says of a release."""

    origin: Origin
    outcome: str | None
    scores: dict[str, int]
    incident: bool
    beside_a_fault: NotRequired[bool]
    """Whether a bad release of a dependency ran with it. A normal label then forgives nothing."""


@dataclass(frozen=True)
class Release:
    """One service's part in a deployment."""

    service: str
    deployment_id: str
    start: int
    end: int
    services: Sequence[str]
    served: bool = False
    """Whether the service judged it. Then `outcome` is what the service knows."""
    outcome: str | None = None
    accounts: Mapping[str, Account] = field(default_factory=dict)
    """By the id that it has in each dataset."""
    digest: str | None = None
    """Of its trace, if it has been measured."""
    stopped: bool = False
    """Whether that trace has something for a label to forgive."""

    @property
    def span(self) -> Span:
        return Span(self.service, self.start, self.end)

    @property
    def key(self) -> tuple[str, int]:
        return self.deployment_id, self.start

    @property
    def ids(self) -> set[str]:
        return {self.deployment_id, *self.accounts}

    @property
    def last_outcome(self) -> str | None:
        """Of all its sources. A failure outranks a success, which outranks not knowing."""
        said = [self.outcome, *(one["outcome"] for one in self.accounts.values())]
        if BY_ROLLWATCH in said and "succeeded" not in said:
            return BY_ROLLWATCH
        known = [one for one in said if one is not None and one not in (UNKNOWN, BY_ROLLWATCH)]
        return min(
            known,
            key=lambda one: (not failure_in(one), one == "succeeded"),
            default=UNKNOWN if UNKNOWN in said else None,
        )


_table, _label, _served = tables.releases, tables.labels.c, tables.deployments.c
_column = _table.c
_OF_SERVICE = (
    sa.select(*(_column[one.name] for one in fields(Release)))
    .where(_column.service == sa.bindparam("name"))
    .order_by(_column.start, _column.end, _column.deployment_id)
)
_NEAR = _OF_SERVICE.where(
    _column.start <= sa.bindparam("until"), _column.end >= sa.bindparam("since")
)
_BEGINS = sa.select(_served.begins).where(_served.id == _label.deployment_id).scalar_subquery()
_LABELS = sa.select(_label.deployment_id, _label.labeler, _label.score, _BEGINS).where(
    _label.deployment_id.in_(sa.bindparam("ids", expanding=True))
)
_deployed = tables.deployed_services.c
_IS_TRACED = sa.exists().where(
    _column.service == _deployed.service,
    _column.deployment_id == _served.id,
    _column.end >= CURRENT["end"],
)
_OUTRUN = sa.select(_served.id, _deployed.service).where(
    _deployed.deployment_id == _served.id, IS_OPEN, _served.verdict == "rollback", ~_IS_TRACED
)
_ONE_OUTRUN = Prepared(_OUTRUN.where(_served.id == sa.bindparam("key")))
_LABELLED_OUTRUN = Prepared(_OUTRUN.where(sa.exists().where(_label.deployment_id == _served.id)))


def outrun(db: Database, id: str | None = None) -> list[tuple[str, str]]:
    """The id and each service of open rollbacks that have had steps since their traces were made.

    It looks at one deployment, or else at all that have a label.
    """
    with db.read() as connection:
        return (_LABELLED_OUTRUN if id is None else _ONE_OUTRUN)(connection, {"key": id})


def releases(connection: sa.Connection, service: str) -> list[Release]:
    """Oldest first."""
    return [Release(*row) for row in connection.execute(_OF_SERVICE, {"name": service})]


def services(db: Database) -> list[str]:
    with db.read() as connection:
        return sorted(connection.scalars(sa.select(_column.service).distinct()))


def services_of(db: Database, id: str) -> list[str]:
    """Of the deployment that has this id in any source."""
    with db.read() as connection:
        own = connection.scalars(sa.select(_column.service).filter_by(deployment_id=id)).all()
        return sorted(set(own) or {one.service for one in _named(connection, [id])})


def scores(connection: sa.Connection, held: Sequence[Release]) -> list[dict[str, int]]:
    """For each, those that count, by labeler. One given here outranks theirs in a dataset."""
    given, ids = defaultdict(list), sorted({id for one in held for id in one.ids})
    for id, *label in connection.execute(_LABELS, {"ids": ids}) if ids else ():
        given[id].append(label)
    found, rules = [], moderation.concerning(connection, ids)
    for one in held:
        told = (each["scores"].items() for each in one.accounts.values())
        said = {labeler: score for pairs in told for labeler, score in pairs}
        for labeler, score, begins in (label for id in sorted(one.ids) for label in given[id]):
            # A folder may have used the id of a served deployment for another.
            if begins is None or one.start - SAME_ROLLOUT_SECONDS <= begins <= one.end:
                said[labeler] = score
        settled = (id for id in sorted(one.ids) if rules.settler(id, said))
        found.append(rules.counted_scores(next(settled, one.deployment_id), said))
    return found


def within_bounds(connection: sa.Connection, held: Sequence[Release]) -> list[Release]:
    """One service's releases, oldest first, less the oldest of each sort that has too many."""
    if len(held) <= min(MOST.values()):
        return list(held)
    room, kept = dict(MOST), []
    for one, given in reversed(list(zip(held, scores(connection, held), strict=True))):
        said, outcome = agreement(given.values()), one.last_outcome or ""
        failed = outcome in (UNKNOWN, BY_ROLLWATCH) or failure_in(outcome) or said == "faulty"
        empty = not (one.digest or one.accounts)
        sort = "failed" if empty or (failed and said != "normal") else "other"
        sort = "forgiving" if said == "normal" and one.stopped and room["forgiving"] else sort
        room[sort] -= 1
        kept += [one] * (room[sort] >= 0)
    return kept[::-1]


def rewrite(
    db: Database, connection: sa.Connection, old: Iterable[Release], new: Iterable[Release]
) -> None:
    """Puts some of a service's releases in the place of others. The caller holds `traces.LOCK`."""
    before, after = ({one.key: one for one in each} for each in (old, new))
    changed = [one for key, one in before.items() if after.get(key) != one]
    for one in changed:
        row = {"service": one.service, "deployment_id": one.deployment_id, "start": one.start}
        if one.key not in after:
            connection.execute(_table.delete().filter_by(**row))
    for one in after.values():
        if before.get(one.key) != one:
            db.upsert(connection, _table, vars(one))
    traces.drop_unused(connection, [one.digest for one in changed if one.digest])


def traced(db: Database, connection: sa.Connection, release: Release, trace: Trace) -> Release:
    """Stores the trace, and returns the release with it."""
    named = replace(trace, deployment_id=release.deployment_id, **release.span._asdict())
    [digest] = traces.put(db, connection, [named])
    return replace(release, digest=digest, stopped=any(one.stopped for one in trace.metrics))


def _outcome(record: Record) -> str | None:
    """rollwatch must not take its own verdicts, or a rollout that nobody ended, for successes."""
    if record.origin == SAMPLE:
        return UNKNOWN
    if record.verdict == "rollback" and record.outcome != "succeeded":
        return BY_ROLLWATCH
    return record.outcome if record.state == "finished" else UNKNOWN


def keep(db: Database, connection: sa.Connection, record: Record, left: Sequence[Trace]) -> None:
    """Notes a served deployment as it is now. Without traces, those that it had stay."""
    db.lock(connection, traces.LOCK)
    whole = record.as_deployment
    for service in record.services:
        new = Release(
            service, whole.id, whole.start, whole.end, record.services, True, _outcome(record)
        )
        asked = {"name": service, "since": new.start, "until": new.end}
        near = (Release(*row) for row in connection.execute(_NEAR, asked))
        same = [
            one
            for one in near
            if one.key == new.key or (not one.served and one.span.is_same(new.span))
        ]
        for one in same:
            new = replace(new, accounts={**new.accounts, **one.accounts})
            new = replace(new, digest=one.digest, stopped=one.stopped) if one.digest else new
        if trace := next((one for one in left if one.service == service), None):
            new = traced(db, connection, new, trace)
        rewrite(db, connection, same, [new])
        if record.state != "open":
            held = releases(connection, service)
            rewrite(db, connection, held, within_bounds(connection, held))


def _holding(table: sa.Table, subject: Subject) -> sa.ColumnElement[bool]:
    start, end = subject.times
    within = (table.c.start < end) & (table.c.end > start)
    return within & (table.c.service == subject.service) if subject.service else within


def _named(connection: sa.Connection, ids: Collection[str]) -> list[Release]:
    """By any of their ids."""
    everyone = sa.select(*(_column[one.name] for one in fields(Release)))
    held = (Release(*row) for row in connection.execute(everyone))
    return [one for one in held if not one.ids.isdisjoint(ids)]


def holds(db: Database, subject: Subject) -> bool:
    with db.read() as connection:
        if subject.deployment:
            return bool(_named(connection, [subject.deployment]))
        table = tables.traces if subject.span else _table
        return bool(connection.scalar(sa.select(sa.exists().where(_holding(table, subject)))))


def forget(db: Database, connection: sa.Connection, subject: Subject, ids: Collection[str]) -> None:
    """Of a range, only the traces go. `ids` are a deployment's other ids."""
    db.lock(connection, traces.LOCK)
    if subject.span:
        connection.execute(tables.traces.delete().where(_holding(tables.traces, subject)))
        unmeasured = _table.update().values(digest=None, stopped=False)
        connection.execute(unmeasured.where(_holding(_table, subject)))
        return
    wanted = [{"service": subject.service}]
    if subject.deployment:
        wanted = [
            {"service": one.service, "deployment_id": id}
            for one in _named(connection, {subject.deployment, *ids})
            for id in one.ids
        ]
    for table in (_table, tables.traces, tables.strikes):
        for columns in wanted:
            connection.execute(table.delete().filter_by(**columns))
