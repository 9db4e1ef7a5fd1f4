"""Long work that a request starts, in a process of its own, so that no verdict waits for it."""

import logging
import multiprocessing
import os
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from rollwatch.errors import RollwatchError
from rollwatch.settings import Settings


def _run(work: Callable[..., None], arguments: tuple[object, ...], problems: Connection) -> None:
    os.nice(10)
    # The service's log is lines of JSON.
    logging.disable()
    try:
        work(*arguments)
    except (RollwatchError, OSError) as error:
        problems.send(str(error)[:1000])


class Job:
    """One at a time on each replica."""

    def __init__(self, work: Callable[..., None], settings: Callable[[], Settings]) -> None:
        self._work, self._settings, self._lock = work, settings, threading.Lock()
        self._job: tuple[BaseProcess, Connection] | None = None
        self._problem: str | None = None
        self.arguments: tuple[object, ...] = ()
        """Those of the last start."""

    def start(self, *arguments: object) -> bool:
        """False if it is still running."""
        self.state()
        with self._lock:
            if self._job is not None:
                return False
            context = multiprocessing.get_context("spawn")
            heard, told = context.Pipe(duplex=False)
            given = self._work, (self._settings(), *arguments), told
            process = context.Process(target=_run, args=given, daemon=True)
            process.start()
            told.close()
            self._job, self._problem, self.arguments = (process, heard), None, arguments
        return True

    def state(self) -> tuple[bool, str | None]:
        """Whether one is running, and why the last one failed."""
        with self._lock:
            if self._job is not None and not self._job[0].is_alive():
                (process, heard), self._job = self._job, None
                with heard:
                    try:
                        self._problem = heard.recv()
                    except EOFError:
                        status = process.exitcode
                        self._problem = f"it ended with status {status}" if status else None
            return self._job is not None, self._problem

    def close(self) -> None:
        if self._job is not None:
            self._job[0].terminate()
            self._job[0].join()
        self.state()
