"""The only SQL on MLflow's own tables. They are not its API, so pyproject.toml caps it."""

import sqlite3
from contextlib import closing
from pathlib import Path

ARTIFACT_COLUMNS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)


def relocate(file: Path, old: str, new: str) -> None:
    """Points a SQLite store at artifacts that have moved. MLflow keeps their absolute paths."""
    with closing(sqlite3.connect(file)) as connection, connection:
        for table, column in ARTIFACT_COLUMNS:
            connection.execute(
                f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                f"WHERE substr({column}, 1, length(:old)) = :old",
                {"old": old.rstrip("/"), "new": new.rstrip("/")},
            )
