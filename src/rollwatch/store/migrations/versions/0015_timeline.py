"""Each deployment's timeline, begun from what was known, and overrides that await a retry."""

import time
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0015"
down_revision = "0014"

DEPLOYMENTS = sa.table(
    "live_deployments",
    *map(sa.column, ("id", "state", "verdict", "outcome", "told", "stance")),
    *map(sa.column, ("opened_at", "opened_by", "closed_at", "finished_by")),
    *(sa.column(name, sa.JSON) for name in ("explanation", "override")),
)
MODE = DEPLOYMENTS.c.explanation["mode"].as_string()
Known = tuple[str, float, str, str | None, dict[str, Any]]


def _of_deployments(connection: sa.Connection) -> Iterator[Known]:
    columns = [one for one in DEPLOYMENTS.c if one.name != "explanation"]
    for one in connection.execute(sa.select(*columns, MODE.label("mode"))).all():
        yield one.id, one.opened_at, "opened", one.opened_by, {}
        if (given := one.override) and given["deployment_id"] != one.id:
            said = {"reason": given["reason"], "until": given["expires_at"]}
            at = max(given["at"], one.opened_at)
            yield one.id, at, "override", given["by"], said | {"on": given["deployment_id"]}
        if one.closed_at is not None:
            ending = {"state": one.state, "outcome": one.outcome}
            yield one.id, one.closed_at, "closed", one.finished_by, ending
        yield one.id, time.time(), "upgraded", None, {"mode": one.mode}


def _of_people(connection: sa.Connection) -> Iterator[Known]:
    own = "AS own WHERE deployment_id IN (SELECT id FROM live_deployments)"
    for one in connection.exec_driver_sql(f"SELECT * FROM overrides {own} ORDER BY id").all():
        said = {"reason": one.reason, "until": one.expires_at, "on": one.deployment_id}
        # The end that was planned for one that was ended early is no longer known.
        yield one.deployment_id, one.at, "override", one.by, said
        if one.ended_by is not None:
            yield one.deployment_id, one.expires_at, "override_ended", one.ended_by, {}
    for one in connection.exec_driver_sql(f"SELECT * FROM live_labels {own}").all():
        said = {"labeler": one.labeler, "score": one.score}
        yield one.deployment_id, one.at, "label", one.by, said


def upgrade() -> None:
    timeline = op.create_table(
        "timeline",
        sa.Column("id", sa.Integer, primary_key=True),
        *(sa.Column(name, sa.Text, nullable=False) for name in ("deployment_id", "kind")),
        sa.Column("at", sa.Double, nullable=False),
        sa.Column("by", sa.Text),
        sa.Column("details", sa.JSON, nullable=False),
    )
    op.create_index("timeline_by_deployment", "timeline", ["deployment_id"])
    for name in ("told", "stance"):
        op.add_column("live_deployments", sa.Column(name, sa.Text))
    for name in ("labeler", "retry_place", "retry_id", "retry_revision"):
        op.add_column("overrides", sa.Column(name, sa.Text))
    connection, column = op.get_bind(), DEPLOYMENTS.c
    connection.execute(DEPLOYMENTS.update().values(told="unknown"))
    # Their messages have gone out.
    announced = DEPLOYMENTS.update().where(column.state == "open", column.verdict == "rollback")
    stance = sa.case((MODE == "observe", "observed"), else_="rollback")
    connection.execute(announced.values(stance=stance))
    known = sorted([*_of_deployments(connection), *_of_people(connection)], key=lambda one: one[1])
    names = ("deployment_id", "at", "kind", "by", "details")
    op.bulk_insert(timeline, [dict(zip(names, one, strict=True)) for one in known])
