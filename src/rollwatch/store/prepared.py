"""The few statements of every step or opening, given straight to the driver.

SQLAlchemy's way there costs several times what the database then does.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy import exc


def run(connection: sa.Connection, text: str, rows: Sequence[Any] = ()) -> list[Any]:
    """Once for each row of parameters, or with none once. It fails as SQLAlchemy would."""
    cursor, fault = connection.connection.cursor(), connection.dialect.loaded_dbapi.Error
    try:
        if len(rows) > 1:
            cursor.executemany(text, rows)
            return []
        cursor.execute(text, *rows)
        return list(cursor.fetchall()) if cursor.description else []
    except fault as error:
        raise exc.DBAPIError.instance(text, None, error, fault) from error
    finally:
        cursor.close()


class Prepared:
    """Its parameters and results must be of types that need no converting, so no JSON."""

    def __init__(self, statement: sa.Select[*tuple[Any, ...]] | sa.Insert) -> None:
        self._statement = statement
        self._compiled: dict[str, tuple[str, dict[str, Any], Sequence[str] | None]] = {}

    def __call__(self, connection: sa.Connection, *rows: Mapping[str, Any]) -> list[Any]:
        if (dialect := connection.dialect).name not in self._compiled:
            form: Any = self._statement.compile(dialect=dialect)
            self._compiled[dialect.name] = str(form), form.params, form.positiontup
        text, constants, order = self._compiled[dialect.name]
        named = [{**constants, **row} for row in rows]
        if order is None:
            return run(connection, text, named)
        return run(connection, text, [list(map(row.__getitem__, order)) for row in named])
