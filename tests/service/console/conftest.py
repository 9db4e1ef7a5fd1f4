"""The console, served from the test's own process for a real browser."""

import threading
from contextlib import ExitStack, contextmanager

import httpx
import pytest
import uvicorn

from rollwatch.service.app import create_app
from rollwatch.settings import Settings
from tests.support.console_pages import TOKENS
from tests.support.servers import free_port, wait_for


@contextmanager
def _served(settings):
    app, port = create_app(settings), free_port()
    server = uvicorn.Server(uvicorn.Config(app, port=port, log_config=None, ws="none"))
    thread = threading.Thread(target=server.run)
    thread.start()
    headers = {"Authorization": f"Bearer {TOKENS['dana']['token']}"}
    try:
        wait_for(lambda: server.started, "the service")
        with httpx.Client(base_url=f"http://127.0.0.1:{port}", headers=headers, timeout=120) as api:
            api.database = app.state.engine.database
            yield api
    finally:
        server.should_exit = True
        thread.join()


@pytest.fixture
def settings(tmp_path):
    return Settings(home=tmp_path / "home")


@pytest.fixture
def site(settings, page):
    """`site(**changes)` serves from this process, which starts sooner, and returns a client."""
    with ExitStack() as stack:

        def start(base=settings, **changes):
            quick = base.changed(console={"refresh_seconds": 0.2}, **changes)
            api = stack.enter_context(_served(quick))
            api.visit = lambda address="": page.goto(f"{api.base_url}/console/{address}")
            return api

        yield start
        page.goto("about:blank")
