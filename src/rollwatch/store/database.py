"""The connection to SQLite or PostgreSQL, and its transactions."""

import json
import re
import sqlite3
import threading
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa
import tenacity
from pydantic_core import PydanticSerializationError, to_json
from sqlalchemy import exc

from rollwatch.core.addresses import database_address, public, without_secrets
from rollwatch.core.closing import Closing
from rollwatch.core.homes import check_whole
from rollwatch.errors import FormatError, InputError, UnavailableError
from rollwatch.settings import Settings
from rollwatch.store import prepared
from rollwatch.store.migrations.upgrade import is_current, upgrade

METADATA = sa.MetaData()
BUSY_SECONDS = 30
CONNECT_SECONDS = 5
# With one for its pulse, eight replicas and a pipeline fit into PostgreSQL's usual 100.
CONNECTIONS = 8
FULL_DISK = re.compile("disk is full|disk I/O|No space left|read-?only", re.IGNORECASE)
# A commit that takes the log past this empties it. The service does so sooner, in the background.
# It is twice the largest history, so that steps never wait for that to be written twice.
MOST_LOG_PAGES = 8000
FREED_PAGES = 4000


class DatabaseDownError(UnavailableError):
    """Whatever else needs the database now would only wait, and fail too."""


def as_json(value: object) -> str:
    """Steps store names and checks for every series, and the standard encoder is far slower."""
    try:
        return to_json(value).decode()
    except PydanticSerializationError:
        # A lone surrogate in a user's text.
        return json.dumps(value)


def _is_busy(error: BaseException) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY


def _prepare_sqlite(connection: sqlite3.Connection, _: object) -> None:
    # Only a new file takes this on. `shrink` converts an older one.
    if not connection.execute("PRAGMA page_count").fetchone()[0]:
        connection.execute("PRAGMA auto_vacuum=INCREMENTAL")
    # Changing the journal ignores the busy timeout, and first starts may race for it.
    tenacity.Retrying(
        retry=tenacity.retry_if_exception(_is_busy),
        stop=tenacity.stop_after_delay(BUSY_SECONDS),
        wait=tenacity.wait_fixed(0.02),
        reraise=True,
    )(connection.execute, "PRAGMA journal_mode=WAL")
    connection.execute("PRAGMA synchronous=FULL")
    connection.execute(f"PRAGMA wal_autocheckpoint={MOST_LOG_PAGES}")


def _sqlite_engine(url: sa.URL) -> sa.Engine:
    if url.database in (None, "", ":memory:"):
        raise InputError("stores.database: SQLite needs a file, as in sqlite:///rollwatch.db")
    Path(str(url.database)).parent.mkdir(parents=True, exist_ok=True)
    engine = sa.create_engine(
        url,
        isolation_level="AUTOCOMMIT",
        connect_args={"timeout": BUSY_SECONDS},
        hide_parameters=True,
        json_serializer=as_json,
        pool_size=16,
        max_overflow=-1,
        pool_use_lifo=True,
    )
    sa.event.listen(engine, "connect", _prepare_sqlite)
    return engine


def _postgresql_engine(url: sa.URL) -> sa.Engine:
    try:
        from rollwatch.store.postgresql import connect
    except ImportError as error:
        raise InputError("PostgreSQL needs: pip install 'rollwatch[postgres]'") from error
    engine = sa.create_engine(
        url.set(drivername="postgresql+psycopg"),
        isolation_level="AUTOCOMMIT",
        connect_args={"connect_timeout": url.query.get("connect_timeout", CONNECT_SECONDS)},
        hide_parameters=True,
        json_serializer=as_json,
        pool_pre_ping=True,
        pool_size=CONNECTIONS,
        max_overflow=0,
        pool_timeout=CONNECT_SECONDS,
        pool_use_lifo=True,
    )
    sa.event.listen(engine, "do_connect", lambda _, __, at, keys: connect(*at, **keys))
    return engine


class Database(Closing):
    """A pool of connections. Reads see the latest commit, and writes are durable on return."""

    def __init__(self, address: str) -> None:
        try:
            address = database_address(address)
        except ValueError as error:
            raise InputError(f"stores.database: {error}") from None
        try:
            url = sa.make_url(re.sub("^postgres://", "postgresql://", address))
        except (exc.ArgumentError, ValueError):
            raise InputError("stores.database: this is not a SQLAlchemy address") from None
        if url.get_backend_name() not in ("sqlite", "postgresql"):
            raise InputError("stores.database: only SQLite and PostgreSQL are supported")
        self.name = public(address)
        self._address = address
        self.is_sqlite = url.get_backend_name() == "sqlite"
        self.engine = _sqlite_engine(url) if self.is_sqlite else _postgresql_engine(url)
        # SQLite lets a second writer sleep and retry; a lock hands over without the sleep.
        self._turn = threading.RLock()
        self._writer: sa.Connection | None = None
        self.may_be_full = False
        """Set when a write fails for lack of room. Whoever finds room again clears it."""

    def close(self) -> None:
        with self._turn:
            if self._writer is not None:
                self._writer.close()
                self._writer = None
        self.engine.dispose()

    def _cause(self, error: Exception) -> str:
        return without_secrets(str(getattr(error, "orig", error)).partition("\n")[0], self._address)

    @contextmanager
    def _naming_faults(self) -> Iterator[None]:
        try:
            yield
        except (exc.OperationalError, exc.InterfaceError, exc.TimeoutError) as error:
            cause = self._cause(error)
            self.may_be_full |= bool(FULL_DISK.search(cause))
            raise DatabaseDownError(f"the database {self.name} cannot be used: {cause}") from None
        except exc.DatabaseError as error:
            if error.connection_invalidated or FULL_DISK.search(str(error.orig)):
                self.may_be_full |= not error.connection_invalidated
                raise DatabaseDownError(
                    f"the database {self.name} refused: {error.orig}"
                ) from error
            if type(error.orig) is sqlite3.DatabaseError:
                raise FormatError(f"the database {self.name} is damaged: {error.orig}") from error
            raise

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        """A connection on which each statement stands alone."""
        with self._naming_faults(), self.engine.connect() as connection:
            yield connection

    @contextmanager
    def _sqlite_writer(self) -> Iterator[sa.Connection]:
        """Always the same connection: SQLite drops its cached pages when another has written."""
        if not self._turn.acquire(timeout=BUSY_SECONDS):
            raise DatabaseDownError(f"the database {self.name} was busy for {BUSY_SECONDS} s")
        try:
            with self._naming_faults():
                self._writer = self._writer or self.engine.connect()
                yield self._writer
        finally:
            self._turn.release()

    @contextmanager
    def _server_writer(self, patient: bool) -> Iterator[sa.Connection]:
        from rollwatch.store.postgresql import ANSWER_SECONDS, PATIENT_SECONDS

        with self.read() as connection:
            driver: Any = connection.connection.dbapi_connection
            driver.answer_seconds = PATIENT_SECONDS if patient else ANSWER_SECONDS
            yield connection
            driver.answer_seconds = ANSWER_SECONDS

    def _beginning(self, patient: bool) -> str:
        if self.is_sqlite:
            return "BEGIN IMMEDIATE"
        from rollwatch.store.postgresql import beginning

        return beginning(patient)

    @contextmanager
    def write(self, patient: bool = False) -> Iterator[sa.Connection]:
        """One transaction, committed if the block ends without an error.

        On a server it is ended after a few seconds of silence, or minutes if it is `patient`.
        """
        with (
            self._sqlite_writer() if self.is_sqlite else self._server_writer(patient) as connection
        ):
            try:
                # SQLAlchemy counts one as begun after any statement, as in `shrink` and `scrub`.
                if not connection.in_transaction():
                    connection.begin()
                prepared.run(connection, self._beginning(patient))
                yield connection
                connection.commit()
            except BaseException:
                # Closing the driver's connection undoes the transaction, whatever state it is in.
                connection.invalidate()
                connection.rollback()
                raise

    def checkpoint(self) -> None:
        """Moves SQLite's log into its main file, so that no commit has to."""
        if self.is_sqlite:
            with self.read() as connection:
                connection.exec_driver_sql("PRAGMA wal_checkpoint(PASSIVE)").close()
                # The log starts over only once all of it has been moved, the newest commits too.
                with self._turn:
                    connection.exec_driver_sql("PRAGMA wal_checkpoint(PASSIVE)").close()

    def shrink(self, rewrite: bool = False) -> None:
        """Gives SQLite's free pages back to the disk. Before, an old file needs one `rewrite`."""
        if self.is_sqlite:
            with self._sqlite_writer() as connection:
                driver: Any = connection.connection.dbapi_connection
                if rewrite and not connection.exec_driver_sql("PRAGMA auto_vacuum").scalar():
                    connection.exec_driver_sql("PRAGMA auto_vacuum=INCREMENTAL")
                    connection.exec_driver_sql("VACUUM")
                # Only as a script does it run to its end.
                driver.executescript(f"PRAGMA incremental_vacuum({0 if rewrite else FREED_PAGES})")

    def scrub(self) -> None:
        """SQLite leaves deleted rows in its pages and its log until it writes over them."""
        if self.is_sqlite:
            with self._sqlite_writer() as connection:
                connection.exec_driver_sql("VACUUM")
                connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)")

    def lock(self, connection: sa.Connection, name: str) -> None:
        """Makes other transactions that take the same lock wait until this one ends."""
        if not self.is_sqlite:
            key = zlib.crc32(f"rollwatch:{name}".encode())
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(key)))

    def _insert(self, table: sa.Table) -> Any:
        if self.is_sqlite:
            from sqlalchemy.dialects import sqlite

            return sqlite.insert(table)
        from sqlalchemy.dialects import postgresql

        return postgresql.insert(table)

    def insert_new(
        self, connection: sa.Connection, table: sa.Table, values: Mapping[str, Any]
    ) -> bool:
        """Inserts a row unless its key is taken, and says whether it did."""
        statement = self._insert(table).on_conflict_do_nothing().returning(*table.primary_key)
        return connection.execute(statement, dict(values)).first() is not None

    def upsert(self, connection: sa.Connection, table: sa.Table, values: Mapping[str, Any]) -> None:
        """Inserts a row, or changes the one with the same primary key."""
        statement = self._insert(table).values(values)
        connection.execute(
            statement.on_conflict_do_update(index_elements=table.primary_key, set_=values)
        )


def database_exists(settings: Settings) -> bool:
    """A database server is only ever named on purpose."""
    if not settings.database_address.startswith("sqlite"):
        return True
    return Path(sa.make_url(settings.database_address).database or "").is_file()


def open_database(settings: Settings) -> Database:
    """The installation's database, created or brought up to this release's schema."""
    check_whole(settings.home)
    database = Database(settings.database_address)
    try:
        with database.read() as connection:
            current = is_current(connection, database.name)
        if not current:
            with database.write(patient=True) as connection:
                database.lock(connection, "schema")
                if not is_current(connection, database.name):
                    upgrade(connection)
    except BaseException:
        database.close()
        raise
    return database
