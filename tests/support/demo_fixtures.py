"""The demo dataset at a size that tests can afford."""

import pytest


@pytest.fixture(scope="session")
def tiny_demo(tmp_path_factory):
    """A folder with the tiny demo fleet. Copy it before changing anything."""
    from rollwatch.datasets.demo.fleet import TINY
    from rollwatch.datasets.demo.writer import write_demo

    folder = tmp_path_factory.mktemp("tiny-demo") / "data"
    write_demo(folder, TINY)
    return folder
