"""The console, served from the test's own process for a real browser."""

from contextlib import ExitStack

import pytest

from rollwatch.settings import Settings
from tests.support.served import served


@pytest.fixture
def settings(tmp_path):
    return Settings(home=tmp_path / "home")


@pytest.fixture
def site(settings, page):
    """`site(**changes)` serves from this process, which starts sooner, and returns a client."""
    with ExitStack() as stack:

        def start(base=settings, **changes):
            quick = base.changed(console={"refresh_seconds": 0.2}, **changes)
            api = stack.enter_context(served(quick))
            api.visit = lambda address="": page.goto(f"{api.base_url}/console/{address}")
            return api

        yield start
        page.goto("about:blank")
