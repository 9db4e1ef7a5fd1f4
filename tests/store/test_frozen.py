"""PostgreSQL, and a replica in the middle of a transaction, each frozen."""

import os
import signal

import pytest
import sqlalchemy as sa

from rollwatch.errors import UnavailableError
from rollwatch.store.database import Database

postgresql = pytest.importorskip("rollwatch.store.postgresql")


def test_a_frozen_server_is_an_outage_and_not_a_hang(postgres_url, monkeypatch):
    monkeypatch.setattr(postgresql.Connection, "answer_seconds", 2)
    with Database(postgres_url) as database:
        with (
            pytest.raises(UnavailableError, match="no answer in 2 s"),
            database.read() as connection,
        ):
            os.kill(
                backend := connection.scalar(sa.text("SELECT pg_backend_pid()")), signal.SIGSTOP
            )
            try:
                connection.scalar(sa.text("SELECT 1"))
            finally:
                os.kill(backend, signal.SIGCONT)
        with database.write() as connection:
            assert connection.scalar(sa.text("SELECT 1")) == 1


def test_a_frozen_replica_loses_its_locks(postgres_url, monkeypatch):
    monkeypatch.setattr(postgresql, "IDLE_SECONDS", 2)
    taken = []
    with (
        Database(postgres_url) as frozen,
        Database(postgres_url) as other,
        pytest.raises(UnavailableError),
        frozen.write() as held,
    ):
        frozen.lock(held, "openings")
        with other.write() as connection:
            taken.append(other.lock(connection, "openings"))
    assert taken
