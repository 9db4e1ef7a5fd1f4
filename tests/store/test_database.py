import sqlite3
import subprocess
import sys

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from rollwatch.errors import FormatError, InputError, UnavailableError
from rollwatch.settings import Settings
from rollwatch.store import feedback, history_tables, modes, reviews, tables
from rollwatch.store.database import METADATA, open_database
from rollwatch.store.migrations.upgrade import VERSION_TABLE
from tests.support.servers import free_port

FIRST_START = """
import sys
import alembic.command
from rollwatch.settings import Settings
from rollwatch.store import history_tables, feedback
from rollwatch.store.database import open_database
print(flush=True)
input()
with open_database(Settings(stores={"database": sys.argv[1]})) as db:
    feedback.put_label(db, "d", sys.argv[2], 0, "test")
"""


@pytest.fixture(params=["sqlite", "postgresql"])
def settings(request, tmp_path):
    address = request.getfixturevalue("postgres_url") if request.param == "postgresql" else None
    return Settings(home=tmp_path, stores={"database": address})


def test_the_migrations_build_the_declared_tables(settings):
    assert {tables.deployments, history_tables.parts, reviews.VERSIONS} <= set(
        METADATA.tables.values()
    )
    with open_database(settings) as db, db.read() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, METADATA) == []


def test_first_starts_at_the_same_moment_all_succeed(settings):
    command = [sys.executable, "-c", FIRST_START, settings.database_address]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    starts = [subprocess.Popen([*command, name], **pipes) for name in "abc"]
    for start in starts:
        start.stdout.readline()
    for start in starts:
        start.stdin.write(b"\n")
        start.stdin.flush()
    for start in starts:
        start.communicate()
    assert [start.returncode for start in starts] == [0, 0, 0]
    with open_database(settings) as db:
        assert [label.labeler for label in feedback.labels(db)] == ["a", "b", "c"]


def test_a_newer_schema_is_refused_by_name(settings):
    with open_database(settings) as db, db.write() as connection:
        connection.exec_driver_sql(f"UPDATE {VERSION_TABLE} SET version_num = '9999'")
    with pytest.raises(FormatError, match="schema 9999, written by a newer release") as refusal:
        open_database(settings)
    assert db.name in str(refusal.value)


def test_a_transaction_is_all_or_nothing(settings):
    row = {"scope": "fleet", "name": "", "mode": "enforce"}
    with open_database(settings) as db:
        with pytest.raises(ZeroDivisionError), db.write() as connection:
            connection.execute(tables.modes.insert(), row)
            raise ZeroDivisionError
        assert modes.modes(db)[0].mode == "observe"
        with db.write() as connection:
            assert db.insert_new(connection, tables.modes, row)
            assert not db.insert_new(connection, tables.modes, row)
        with open_database(settings) as other:
            assert modes.modes(other)[0].mode == "enforce"


def test_a_write_follows_a_shrink_and_a_scrub(settings):
    with open_database(settings) as database:
        for labeler, tidy in {"a": lambda: database.shrink(True), "b": database.scrub}.items():
            tidy()
            feedback.put_label(database, "d", labeler, 0, "test")
        assert len(feedback.labels(database)) == 2


def test_a_full_disk_is_reported_and_loses_nothing(tmp_path):
    with open_database(Settings(home=tmp_path)) as db:
        feedback.put_label(db, "d", "ana", 3, "test")
        with pytest.raises(UnavailableError, match="disk is full"), db.write() as connection:
            connection.exec_driver_sql("PRAGMA max_page_count = 1")
            connection.execute(sa.delete(tables.labels))
            connection.execute(
                history_tables.histories.insert().values(deployment_id="d", content=bytes(10**6))
            )
        assert [label.score for label in feedback.labels(db)] == [3]


def test_sqlite_commits_reach_the_disk(tmp_path):
    with open_database(Settings(home=tmp_path)) as db, db.read() as connection:
        assert connection.exec_driver_sql("PRAGMA synchronous").scalar() == 2
    with sqlite3.connect(tmp_path / "rollwatch.db") as plain:
        assert plain.execute("PRAGMA journal_mode").fetchone() == ("wal",)


def test_a_file_that_is_no_database_is_named(tmp_path):
    (tmp_path / "rollwatch.db").write_text("not a database " * 100)
    with pytest.raises(FormatError, match=r"rollwatch\.db is damaged"):
        open_database(Settings(home=tmp_path))


def test_a_server_that_is_down_is_named_without_its_password():
    address = f"postgresql://user:hunter2@127.0.0.1:{free_port()}/rollwatch"
    with pytest.raises(UnavailableError, match=r"127\.0\.0\.1") as refusal:
        open_database(Settings(stores={"database": address}))
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("address", ["nonsense", "mysql://127.0.0.1/x", "sqlite://"])
def test_a_wrong_address_names_the_setting(address):
    with pytest.raises(InputError, match=r"stores\.database"):
        open_database(Settings(stores={"database": address}))


def test_checkpoints_keep_sqlites_log_from_growing(tmp_path):
    with open_database(Settings(home=tmp_path)) as database:
        for number in range(10):
            with database.write() as connection:
                row = {"deployment_id": str(number), "content": bytes(1_000_000)}
                connection.execute(history_tables.histories.insert(), row)
            database.checkpoint()
        assert (tmp_path / "rollwatch.db").stat().st_size > 10_000_000
        assert (tmp_path / "rollwatch.db-wal").stat().st_size < 2_000_000
