"""Shared histories, a record of removals, and when retention began."""

import time

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("live_deployments", sa.Column("bad_query", sa.Boolean))
    op.add_column("live_deployments", sa.Column("history_read_at", sa.Double))
    for table in ("live_deployments", "watches"):
        op.add_column(table, sa.Column("poller", sa.Text))
    op.create_index("live_deployments_by_start", "live_deployments", ["start"])
    op.create_table(
        "history_parts",
        sa.Column("digest", sa.Text, primary_key=True),
        sa.Column("subject", sa.Text, nullable=False),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("end", sa.BigInteger, nullable=False),
        sa.Column("read_at", sa.Double, nullable=False),
        sa.Column("content", sa.LargeBinary, nullable=False),
    )
    op.create_index("history_parts_by_subject", "history_parts", ["subject", "end"])
    op.create_table(
        "history_uses",
        sa.Column("deployment_id", sa.Text, primary_key=True),
        sa.Column("digest", sa.Text, primary_key=True),
    )
    op.create_index("history_uses_by_part", "history_uses", ["digest"])
    op.create_table(
        "removals",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("what", sa.Text, nullable=False),
        sa.Column("by", sa.Text, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("at", sa.Double, nullable=False),
    )
    milestones = op.create_table(
        "milestones",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("at", sa.Double, nullable=False),
    )
    op.bulk_insert(milestones, [{"name": "retention", "at": time.time()}])
