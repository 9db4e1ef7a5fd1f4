"""Alembic's entry point, which `upgrade` hands a connection."""

from alembic import context

from rollwatch.store.migrations.upgrade import VERSION_TABLE

context.configure(connection=context.config.attributes["connection"], version_table=VERSION_TABLE)
context.run_migrations()
