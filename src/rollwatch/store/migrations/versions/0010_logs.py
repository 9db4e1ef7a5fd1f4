"""The error lines that were pushed for a deployment, grouped and masked."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    op.create_table(
        "live_logs",
        sa.Column("deployment_id", sa.Text, primary_key=True),
        sa.Column("service", sa.Text, primary_key=True),
        sa.Column("content", sa.LargeBinary, nullable=False),
    )
