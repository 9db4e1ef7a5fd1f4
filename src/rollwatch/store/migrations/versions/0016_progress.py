"""What moves at every step goes beside the step's points, so that the row need not be written."""

import sqlalchemy as sa
from alembic import op

revision = "0016"
down_revision = "0015"


def upgrade() -> None:
    for name, kind in {
        "end": sa.BigInteger,
        "steps": sa.Integer,
        "score": sa.Double,
        "reason": sa.Text,
        "last_point_at": sa.Double,
        "polled_at": sa.Double,
        "touched_at": sa.Double,
        "unchecked": sa.Boolean,
    }.items():
        op.add_column("live_batches", sa.Column(name, kind))
    op.add_column("live_deployments", sa.Column("unchecked", sa.Boolean))
    op.create_index("live_deployments_by_verdict", "live_deployments", ["verdict", "state", "id"])
