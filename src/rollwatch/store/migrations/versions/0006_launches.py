"""An index that spares an opening the wide rows of its service's earlier deployments."""

from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.create_index("live_deployments_launches", "live_deployments", ["id", "begins", "opened_at"])
