"""Whether this replica and its database are working, and since when without a break."""

import math
import os
import shutil
import time
from pathlib import Path

from rollwatch.errors import RollwatchError, UnavailableError
from rollwatch.settings import Settings
from rollwatch.store import deployments, history_tables
from rollwatch.store.database import Database

BEAT_SECONDS, SILENCE_SECONDS = 0.5, 5
# A small write can succeed on a full disk, in room that the log has already.
ROOM_BYTES = 8_000_000


class Pulse:
    """It has a connection of its own, so that it never waits behind work."""

    def __init__(self, settings: Settings, shared: Database) -> None:
        self._shared, self._own = shared, Database(settings.database_address)
        self._beat_at: float | None = None
        self._steady_since = -math.inf
        self.problem: str | None = None

    def close(self) -> None:
        self._own.close()

    @property
    def is_silent(self) -> bool:
        """As when the database hangs, or this process was frozen."""
        return self._beat_at is not None and time.monotonic() - self._beat_at > SILENCE_SECONDS

    def steady_since(self, now: float) -> float:
        return now if self.problem or self.is_silent else self._steady_since

    def _check_room(self) -> None:
        folder = Path(str(self._own.engine.url.database)).parent
        if self._own.is_sqlite and shutil.disk_usage(folder).free < ROOM_BYTES:
            raise UnavailableError("the database's disk is full")
        if self._shared.may_be_full:
            # No deployment has an empty id.
            with self._own.write() as connection:
                row = {"deployment_id": "", "content": os.urandom(ROOM_BYTES)}
                self._own.upsert(connection, history_tables.histories, row)
            with self._own.write() as connection:
                connection.execute(history_tables.histories.delete().filter_by(deployment_id=""))
            self._shared.may_be_full = False

    def beat(self) -> None:
        try:
            with self._own.read() as connection:
                deployments.count_open(connection)
            self._check_room()
        except (RollwatchError, OSError) as error:
            self.problem = str(error)
            raise UnavailableError(self.problem) from error
        if self.problem or self.is_silent:
            self._steady_since = time.time()
        self._beat_at, self.problem = time.monotonic(), None
