"""The call graph, and what simultaneous rollouts know of each other."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa

from rollwatch.core.records import Dependency
from rollwatch.store import tables
from rollwatch.store.database import Database
from rollwatch.store.deployments import CURRENT, IS_OPEN, Record

Query = sa.Select[*tuple[Any, ...]]
_calls, _troubles = tables.dependencies, tables.troubles
_column, _deployed = tables.deployments.c, tables.deployed_services.c
_SERVICES = sa.bindparam("services", type_=sa.Text, expanding=True)
_SINCE = sa.bindparam("since", type_=sa.BigInteger)
_CLUSTER = sa.func.coalesce(_column.scope["cluster"].as_string(), "")
# A rollout that names no cluster may be in any.
_IS_ELSEWHERE = _CLUSTER.not_in(["", sa.bindparam("cluster")])
_IS_NEAR = ~sa.exists().where(_column.id == _troubles.c.deployment_id, _IS_ELSEWHERE)
_OF_LATE = _troubles.c.service.in_(_SERVICES) & (_troubles.c.until > _SINCE)
_TROUBLES = sa.select(_troubles.c.deployment_id, _troubles.c.content).where(_OF_LATE)
_TROUBLED = sa.select(*_troubles.c["service", "deployment_id", "until"]).where(_OF_LATE)
_DROP_TROUBLES = _troubles.delete().where(_troubles.c.deployment_id == sa.bindparam("id"))
_ADD_TROUBLES = _troubles.insert()
MOST_BESIDE = 500


class Beside(NamedTuple):
    """Another rollout of the same moment."""

    id: str
    services: list[str]
    begins: int
    end: int
    step_seconds: int
    state: str
    verdict: str
    heard_at: float


class Troubled(NamedTuple):
    service: str
    deployment_id: str
    until: int


_BESIDE = (
    sa.select(
        *(CURRENT.get(name, _column[name]) for name in Beside._fields[:-1]),
        sa.func.coalesce(CURRENT["last_point_at"], _column.opened_at),
    )
    .where(_column.id != sa.bindparam("own"), _column.begins < sa.bindparam("until"))
    .where((_column.end > _SINCE) | IS_OPEN)
    .order_by(_column.begins.desc(), _column.id)
    .limit(MOST_BESIDE)
)
_BESIDE_OF_SERVICES = _BESIDE.where(
    _column.id.in_(sa.select(_deployed.deployment_id).where(_deployed.service.in_(_SERVICES)))
)
# Building a statement costs more than running it, so each is kept in both forms.
_IN_CLUSTER: dict[Query, Query] = {
    **{one: one.where(_IS_NEAR) for one in (_TROUBLES, _TROUBLED)},
    **{one: one.where(~_IS_ELSEWHERE) for one in (_BESIDE, _BESIDE_OF_SERVICES)},
}


def _rows(db: Database, query: Query, record: Record, **asked: Any) -> Sequence[Any]:
    """Those in a record's cluster."""
    if cluster := record.scope.get("cluster"):
        query, asked["cluster"] = _IN_CLUSTER[query], cluster
    with db.read() as connection:
        return connection.execute(query, asked).all()


def put_dependencies(
    db: Database, origin: str, calls: Iterable[Dependency], now: float, keep_seconds: float
) -> None:
    """Notes these calls, and forgets those that their origin has not listed for so long."""
    with db.write() as connection:
        db.lock(connection, "dependencies")
        for one in calls:
            db.upsert(connection, _calls, {"origin": origin, **vars(one), "seen_at": now})
        old = _calls.c.seen_at < now - keep_seconds
        connection.execute(_calls.delete().where(_calls.c.origin == origin, old))


def dependencies(db: Database) -> set[Dependency]:
    with db.read() as connection:
        rows = connection.execute(sa.select(_calls.c.caller, _calls.c.callee))
        return {Dependency(*row) for row in rows}


def put_troubles(connection: sa.Connection, id: str, troubles: Sequence[Any]) -> None:
    """In place of the deployment's earlier ones. Each is a tuple with a `service` and an `end`."""
    connection.execute(_DROP_TROUBLES, {"id": id})
    by_service = defaultdict(list)
    for one in troubles:
        by_service[one.service].append(one)
    for service, own in by_service.items():
        row = {"service": service, "deployment_id": id, "until": max(one.end for one in own)}
        connection.execute(_ADD_TROUBLES, row | {"content": [list(one) for one in own]})


def troubled(db: Database, services: Sequence[str], record: Record, since: int) -> list[Troubled]:
    """The rollouts of these services whose trouble went on past a time, without reading it."""
    return [*map(Troubled._make, _rows(db, _TROUBLED, record, services=services, since=since))]


def troubles(db: Database, services: Sequence[str], record: Record) -> dict[str, list[list[Any]]]:
    """By deployment, those of these services that went on past a record's start."""
    found: dict[str, list[list[Any]]] = defaultdict(list)
    for id, content in _rows(db, _TROUBLES, record, services=services, since=record.begins):
        found[id] += content
    return found


def beside(
    db: Database, record: Record, until: int, services: Sequence[str] | None
) -> list[Beside]:
    """The rollouts of these services, or of any, from a record's start to a time."""
    query = _BESIDE if services is None else _BESIDE_OF_SERVICES
    asked = {"own": record.id, "since": record.begins, "until": until, "services": services}
    return [*map(Beside._make, _rows(db, query, record, **asked))]
