"""Tells whether a database has this release's schema, and brings it there."""

import threading
from pathlib import Path

import sqlalchemy as sa

from rollwatch.errors import FormatError

FOLDER = Path(__file__).parent
# Not Alembic's usual name, so that MLflow or Airflow can share the database.
VERSION_TABLE = "rollwatch_schema"
# Alembic keeps the running migration in module globals.
_ONE_AT_A_TIME = threading.Lock()


def revisions() -> list[str]:
    """Read from the file names, since importing Alembic would slow every start."""
    return sorted(path.name[:4] for path in (FOLDER / "versions").glob("[0-9]*.py"))


def is_current(connection: sa.Connection, name: str) -> bool:
    """Whether there is nothing to upgrade. A schema from a later release is refused."""
    if not sa.inspect(connection).has_table(VERSION_TABLE):
        return False
    found = connection.exec_driver_sql(f"SELECT version_num FROM {VERSION_TABLE}").scalar()
    known = revisions()
    if found is not None and found not in known:
        raise FormatError(
            f"the database {name} has schema {found}, written by a newer release; "
            f"this one knows up to {known[-1]}. Upgrade rollwatch"
        )
    return found == known[-1]


def upgrade(connection: sa.Connection) -> None:
    """Runs the missing revisions inside the caller's transaction."""
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(FOLDER).replace("%", "%%"))
    with _ONE_AT_A_TIME:
        command.upgrade(config, "head")
