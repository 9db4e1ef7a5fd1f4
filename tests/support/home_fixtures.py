"""One small trained home for the whole test run, and private copies of it."""

import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def trained_home(workers_folder, _console_loads_its_judge_once):
    """Read-only, with model 1 and detector 1 as champions.

    Set TEST_TRAINED_HOME to a folder to keep it between test runs.
    """
    from filelock import FileLock

    from tests.support.homes import train_home

    folder = Path(os.environ.get("TEST_TRAINED_HOME") or workers_folder / "trained").resolve()
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "lock"):
        return train_home(folder)


@pytest.fixture
def home(trained_home, tmp_path):
    """A copy of the trained home that the test may change."""
    return trained_home.copy(tmp_path / "trained-home")


@pytest.fixture
def add_challenger():
    from tests.support.homes import add_challenger

    return add_challenger
