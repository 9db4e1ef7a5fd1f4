"""When a run first began, whether it is alive, and the faults that people have been told of."""

import sqlalchemy as sa
from alembic import op

revision = "0013"
down_revision = "0012"


def upgrade() -> None:
    op.add_column("registry_versions", sa.Column("begun_at", sa.Double))
    op.add_column("run_steps", sa.Column("first_started_at", sa.Double))
    op.add_column("run_steps", sa.Column("expires_at", sa.Double))
    op.add_column("run_steps", sa.Column("link", sa.Text))
    op.create_table(
        "standing_faults",
        sa.Column("scope", sa.Text, primary_key=True),
        sa.Column("key", sa.Text, primary_key=True),
        sa.Column("since", sa.Double, nullable=False),
        sa.Column("seen_at", sa.Double, nullable=False),
    )
