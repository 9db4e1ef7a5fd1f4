"""The service's tables: deployments and their points, feedback, modes and watches."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "live_deployments",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("services", sa.JSON, nullable=False),
        sa.Column("metadata", sa.JSON, nullable=False),
        sa.Column("scope", sa.JSON, nullable=False),
        sa.Column("definitions", sa.JSON, nullable=False),
        sa.Column("explanation", sa.JSON, nullable=False),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("begins", sa.BigInteger, nullable=False),
        sa.Column("end", sa.BigInteger, nullable=False),
        sa.Column("step_seconds", sa.Integer, nullable=False),
        sa.Column("revision", sa.Integer, nullable=False),
        sa.Column("steps", sa.Integer, nullable=False),
        sa.Column("origin", sa.Text, nullable=False),
        sa.Column("source", sa.Text, nullable=False),
        sa.Column("state", sa.Text, nullable=False),
        sa.Column("verdict", sa.Text, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("score", sa.Double, nullable=False),
        sa.Column("threshold", sa.Double, nullable=False),
        sa.Column("opened_at", sa.Double, nullable=False),
        sa.Column("touched_at", sa.Double, nullable=False),
        sa.Column("has_history", sa.Boolean, nullable=False),
        sa.Column("acted", sa.Boolean, nullable=False),
        sa.Column("group", sa.Text),
        sa.Column("outcome", sa.Text),
        sa.Column("model_version", sa.Text),
        sa.Column("notice", sa.Text),
        sa.Column("outage", sa.Text),
        sa.Column("decided_at", sa.BigInteger),
        sa.Column("last_point_at", sa.Double),
        sa.Column("waiting_since", sa.Double),
        sa.Column("resumed_at", sa.Double),
        sa.Column("polled_at", sa.Double),
        sa.Column("poll_due_at", sa.Double),
        sa.Column("closed_at", sa.Double),
        sa.Column("ingested_at", sa.Double),
        sa.Column("pruned_at", sa.Double),
    )
    op.create_index("live_deployments_by_age", "live_deployments", ["opened_at"])
    op.create_index("live_deployments_by_group", "live_deployments", ["group"])
    op.create_index("live_deployments_by_state", "live_deployments", ["state", "ingested_at"])
    op.create_table(
        "live_services",
        sa.Column("deployment_id", sa.Text, primary_key=True),
        sa.Column("service", sa.Text, primary_key=True),
    )
    op.create_table(
        "live_histories",
        sa.Column("deployment_id", sa.Text, primary_key=True),
        sa.Column("content", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "live_batches",
        sa.Column("deployment_id", sa.Text, primary_key=True),
        sa.Column("revision", sa.Integer, primary_key=True),
        sa.Column("content", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "shadow_scores",
        sa.Column("deployment_id", sa.Text, primary_key=True),
        sa.Column("version", sa.Text, primary_key=True),
        sa.Column("revision", sa.Integer, nullable=False),
        sa.Column("scored_at", sa.Double, nullable=False),
        sa.Column("served_version", sa.Text),
        sa.Column("served_verdict", sa.Text),
        sa.Column("shadow_verdict", sa.Text),
        sa.Column("served_score", sa.Double),
        sa.Column("shadow_score", sa.Double),
    )
    op.create_table(
        "announcements",
        sa.Column("deployment_id", sa.Text, primary_key=True),
        sa.Column("body", sa.Text, nullable=False),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
        sa.Column("due_at", sa.Double, nullable=False),
    )
    op.create_table(
        "live_labels",
        sa.Column("deployment_id", sa.Text, primary_key=True),
        sa.Column("labeler", sa.Text, primary_key=True),
        sa.Column("score", sa.Integer, nullable=False),
        sa.Column("by", sa.Text, nullable=False),
        sa.Column("at", sa.Double, nullable=False),
    )
    op.create_table(
        "marks",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("service", sa.Text, nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("comment", sa.Text, nullable=False),
        sa.Column("by", sa.Text, nullable=False),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("end", sa.BigInteger, nullable=False),
        sa.Column("metrics", sa.JSON, nullable=False),
        sa.Column("at", sa.Double, nullable=False),
        sa.Column("removed_by", sa.Text),
    )
    op.create_table(
        "modes",
        sa.Column("scope", sa.Text, primary_key=True),
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("mode", sa.Text, nullable=False),
    )
    op.create_table(
        "mode_changes",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("scope", sa.Text, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("by", sa.Text, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("before", sa.Text),
        sa.Column("after", sa.Text),
        sa.Column("at", sa.Double, nullable=False),
    )
    op.create_table(
        "watches",
        sa.Column("service", sa.Text, primary_key=True),
        sa.Column("source", sa.Text, nullable=False),
        sa.Column("epoch", sa.Text, nullable=False),
        sa.Column("definitions", sa.JSON, nullable=False),
        sa.Column("step_seconds", sa.Integer, nullable=False),
        sa.Column("revision", sa.Integer, nullable=False),
        sa.Column("pending", sa.LargeBinary, nullable=False),
        sa.Column("observed", sa.Boolean, nullable=False),
        sa.Column("alarming", sa.Boolean, nullable=False),
        sa.Column("detector_version", sa.Text),
        sa.Column("outage", sa.Text),
        sa.Column("scored_until", sa.BigInteger),
        sa.Column("score", sa.Double),
        sa.Column("threshold", sa.Double),
        sa.Column("last_point_at", sa.Double),
        sa.Column("poll_due_at", sa.Double),
    )
    op.create_table(
        "watch_blocks",
        sa.Column("service", sa.Text, primary_key=True),
        sa.Column("revision", sa.Integer, primary_key=True),
        sa.Column("content", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "alarms",
        sa.Column("service", sa.Text, primary_key=True),
        sa.Column("start", sa.BigInteger, primary_key=True),
        sa.Column("end", sa.BigInteger, nullable=False),
        sa.Column("peak", sa.Double, nullable=False),
        sa.Column("threshold", sa.Double, nullable=False),
        sa.Column("detector_version", sa.Text, nullable=False),
        sa.Column("explanation", sa.JSON, nullable=False),
    )
