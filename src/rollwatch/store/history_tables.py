"""The tables of deployments' histories. A change here needs a migration."""

import sqlalchemy as sa

from rollwatch.store.database import METADATA

histories = sa.Table(
    "live_histories",
    METADATA,
    sa.Column("deployment_id", sa.Text, primary_key=True),
    sa.Column("content", sa.LargeBinary, nullable=False),
)
parts = sa.Table(
    "history_parts",
    METADATA,
    sa.Column("digest", sa.Text, primary_key=True),
    sa.Column("subject", sa.Text, nullable=False),
    sa.Column("start", sa.BigInteger, nullable=False),
    sa.Column("end", sa.BigInteger, nullable=False),
    sa.Column("read_at", sa.Double, nullable=False),
    sa.Column("content", sa.LargeBinary, nullable=False),
    sa.Index("history_parts_by_subject", "subject", "end"),
)
uses = sa.Table(
    "history_uses",
    METADATA,
    sa.Column("deployment_id", sa.Text, primary_key=True),
    sa.Column("digest", sa.Text, primary_key=True),
    sa.Index("history_uses_by_part", "digest"),
)
