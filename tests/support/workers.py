"""What one of pytest's workers builds, the others take from it."""

import os
import pickle
from pathlib import Path

from filelock import FileLock

FOLDER = "TEST_WORKERS_FOLDER"


def built_once(name, build):
    """Pickled, and not saved as the product would, so that tests of saving compare two things."""
    if FOLDER not in os.environ:
        return build()
    file = Path(os.environ[FOLDER], f"{name}.pickle")
    with FileLock(file.with_suffix(".lock")):
        if not file.exists():
            file.write_bytes(pickle.dumps(build()))
    return pickle.loads(file.read_bytes())
