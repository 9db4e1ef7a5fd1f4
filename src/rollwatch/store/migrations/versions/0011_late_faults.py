"""The watch that follows each release, and the late faults that it finds."""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    op.add_column("watches", sa.Column("deployment_id", sa.Text))
    op.create_table(
        "release_watches",
        sa.Column("deployment_id", sa.Text, primary_key=True),
        sa.Column("service", sa.Text, primary_key=True),
        *(sa.Column(name, sa.BigInteger, nullable=False) for name in ("start", "end", "until")),
        sa.Column("expires_at", sa.Double, nullable=False),
        sa.Column("polled", sa.Boolean, nullable=False),
        sa.Column("judged_until", sa.BigInteger),
        sa.Column("judged_at", sa.Double),
        *(sa.Column(name, sa.Text) for name in ("detector_version", "problem", "ending")),
    )
    op.create_index("release_watches_running", "release_watches", ["ending", "service"])
    op.create_table(
        "late_faults",
        sa.Column("service", sa.Text, primary_key=True),
        sa.Column("deployment_id", sa.Text, primary_key=True),
        sa.Column("start", sa.BigInteger, primary_key=True),
        *(
            sa.Column(name, sa.BigInteger, nullable=False)
            for name in ("end", "since", "release_start", "release_end")
        ),
        *(sa.Column(name, sa.Text, nullable=False) for name in ("began", "finding")),
        sa.Column("explanation", sa.JSON, nullable=False),
    )
    op.create_index("late_faults_by_deployment", "late_faults", ["deployment_id"])
