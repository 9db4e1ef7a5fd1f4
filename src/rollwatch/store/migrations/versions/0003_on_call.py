"""Blame, overrides, notifications, logouts and the daily readings."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def _keys(*names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, sa.Text, primary_key=True) for name in names]


def _required(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def _blame() -> None:
    op.add_column("live_deployments", sa.Column("surroundings", sa.JSON))
    op.add_column("live_deployments", sa.Column("lagging", sa.Boolean))
    op.create_index("live_services_by_service", "live_services", ["service"])
    op.create_table(
        "live_troubles",
        *_keys("service", "deployment_id"),
        *_required(sa.BigInteger, "until"),
        *_required(sa.JSON, "content"),
    )
    op.create_index("live_troubles_by_deployment", "live_troubles", ["deployment_id"])
    op.create_table(
        "dependencies", *_keys("origin", "caller", "callee"), *_required(sa.Double, "seen_at")
    )


def _overrides() -> None:
    op.add_column("live_deployments", sa.Column("override", sa.JSON))
    op.create_table(
        "overrides",
        sa.Column("id", sa.Integer, primary_key=True),
        *_required(sa.Text, "revision", "deployment_id", "by", "reason"),
        *_required(sa.Double, "at", "expires_at"),
        sa.Column("ended_by", sa.Text),
    )
    op.create_table(
        "expectations",
        *_keys("group"),
        *_required(sa.Text, "text", "revision"),
        *_required(sa.Boolean, "lapsed"),
    )


def _notifications() -> None:
    op.create_table(
        "notifications",
        *_keys("key", "receiver"),
        *_required(sa.Text, "body"),
        *_required(sa.Double, "created_at"),
        sa.Column("done_at", sa.Double),
    )
    op.create_index("notifications_by_state", "notifications", ["done_at"])
    op.create_table(
        "receivers",
        *_keys("name"),
        *_required(sa.Integer, "failures"),
        *_required(sa.Double, "due_at", "sent_at"),
        sa.Column("problem", sa.Text),
    )
    op.execute(
        'INSERT INTO notifications (receiver, "key", body, created_at) '
        "SELECT 'service.webhook', deployment_id, body, created_at FROM announcements"
    )
    op.drop_table("announcements")


def _console() -> None:
    op.create_table("logouts", *_keys("login"), *_required(sa.Double, "expires_at"))
    op.create_table(
        "readings",
        *_keys("name"),
        sa.Column("until", sa.BigInteger, primary_key=True),
        *_required(sa.Double, "value", "limit"),
        *_required(sa.Boolean, "past_limit"),
        *_required(sa.Text, "sentence"),
    )
    op.create_table(
        "removed_labels",
        *_keys("deployment_id", "labeler"),
        *_required(sa.Text, "by"),
        *_required(sa.Double, "at"),
    )


def upgrade() -> None:
    _blame()
    _overrides()
    _notifications()
    _console()
