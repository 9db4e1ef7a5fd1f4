"""Runs a backtest in a process of its own, so that it takes no time from the verdicts."""

import logging
import multiprocessing
import os
import threading
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from rollwatch.errors import RollwatchError
from rollwatch.settings import Settings


def _run(settings: Settings, problems: Connection) -> None:
    from rollwatch.evaluation.backtest import stored
    from rollwatch.steps.past import Contestant, Past, backtests

    os.nice(10)
    # The service's log is lines of JSON.
    logging.disable()
    try:
        (result,), notes = backtests(Past(), [Contestant(settings)])
        stored.keep(settings, result, notes)
    except (RollwatchError, OSError) as error:
        problems.send(str(error)[:1000])


class Backtests:
    """One at a time on each replica."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._lock = settings, threading.Lock()
        self._job: tuple[BaseProcess, Connection] | None = None
        self._problem: str | None = None

    def start(self) -> None:
        self.state()
        with self._lock:
            if self._job is None:
                context = multiprocessing.get_context("spawn")
                heard, told = context.Pipe(duplex=False)
                process = context.Process(target=_run, args=(self._settings, told), daemon=True)
                process.start()
                told.close()
                self._job, self._problem = (process, heard), None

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
