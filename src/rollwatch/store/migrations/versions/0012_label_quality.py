"""Withdrawn labelers, settled deployments, and the scores that labels are checked against."""

import sqlalchemy as sa
from alembic import op

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    op.create_table(
        "label_moderation",
        sa.Column("id", sa.Integer, primary_key=True),
        *(sa.Column(one, sa.Text, nullable=False) for one in ("action", "labeler", "by", "reason")),
        sa.Column("deployment_id", sa.Text),
        sa.Column("score", sa.Integer),
        sa.Column("at", sa.Double, nullable=False),
    )
    op.create_index("label_moderation_by_deployment", "label_moderation", ["deployment_id"])
    op.create_table(
        "label_scores",
        sa.Column("deployment_id", sa.Text, primary_key=True),
        sa.Column("odds", sa.Double),
        sa.Column("basis", sa.Text, nullable=False),
        sa.Column("at", sa.Double, nullable=False),
    )
