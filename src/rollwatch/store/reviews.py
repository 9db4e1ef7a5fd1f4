"""The tables that say which version serves, what its review found, and who decided."""

import sqlalchemy as sa

from rollwatch.store.database import METADATA

_CHAMPIONS = sa.text("status = 'champion'")

# Not model_versions: MLflow has a table of that name, and may share the database.
VERSIONS = sa.Table(
    "registry_versions",
    METADATA,
    sa.Column("kind", sa.Text, primary_key=True),
    sa.Column("number", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("status", sa.Text, nullable=False),
    sa.Column("data_version", sa.Text),
    sa.Column("provisional", sa.Boolean, nullable=False),
    sa.Column("created_at", sa.BigInteger, nullable=False),
    sa.Column("metrics", sa.JSON, nullable=False),
    sa.Column("review", sa.JSON),
    sa.Column("reverted", sa.Boolean, nullable=False),
    sa.Column("run_id", sa.Text, nullable=False),
    sa.Column("location", sa.Text, nullable=False),
    sa.Column("checksum", sa.Text, nullable=False),
    sa.Column("lineage", sa.JSON, nullable=False),
    sa.Column("trial", sa.JSON),
    sa.Column("begun_at", sa.Double),
    sa.Index(
        "one_champion", "kind", unique=True, sqlite_where=_CHAMPIONS, postgresql_where=_CHAMPIONS
    ),
)

EVENTS = sa.Table(
    "registry_events",
    METADATA,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("at", sa.BigInteger, nullable=False),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("action", sa.Text, nullable=False),
    sa.Column("version", sa.Integer, nullable=False),
    sa.Column("champion_before", sa.Integer),
    sa.Column("champion_after", sa.Integer),
    sa.Column("by", sa.Text, nullable=False),
    sa.Column("why", sa.Text, nullable=False),
)
