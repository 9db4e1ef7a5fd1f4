"""Ingests and snapshots a folder again and again, each time struck at the next write.

Usage: interrupted.py kill|full FOLDER HOME. Each try works on a copy of HOME, named HOME-N.
"""

import errno
import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

from rollwatch.errors import RollwatchError
from rollwatch.lake import revisions, snapshots
from rollwatch.settings.root import Settings
from rollwatch.sources.files.ingest import ingest_folder

REFUSED, NEVER_STRUCK = 2, 3


def strike_at(number, fault):
    calls = itertools.count()

    def struck(real):
        def call(*args, **options):
            if next(calls) == number:
                if fault == "kill":
                    os.kill(os.getpid(), signal.SIGKILL)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return real(*args, **options)

        return call

    def write_in_halves(path, content):
        with path.open("wb", buffering=0) as file:
            file.write(content[: len(content) // 2])
            struck(file.write)(content[len(content) // 2 :])

    Path.write_bytes, os.link, os.replace = write_in_halves, struck(os.link), struck(os.replace)
    return calls


def attempt(fault, number, folder, home):
    calls, settings = strike_at(number, fault), Settings(home=home)
    try:
        ingest_folder(folder, settings)
        snapshots.take(revisions.open_lake(settings), settings)
    except RollwatchError:
        return REFUSED
    return NEVER_STRUCK if next(calls) <= number else 0


if __name__ == "__main__":
    fault, folder, home = sys.argv[1:]
    # Loads all that a snapshot needs once, before forking.
    snapshots.take(revisions.open_lake(Settings(home=home)), Settings(home=home))
    for number in range(100):
        copy = Path(shutil.copytree(home, f"{home}-{number}"))
        if os.fork() == 0:
            os._exit(attempt(fault, number, folder, copy))
        status = os.waitstatus_to_exitcode(os.wait()[1])
        if status == NEVER_STRUCK:
            break
        print(number, status, flush=True)
