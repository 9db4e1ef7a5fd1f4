"""The service on a real port, in the test's own process."""

import threading
from contextlib import contextmanager

import httpx
import uvicorn

from rollwatch.service.app import create_app
from tests.support.console_pages import TOKENS
from tests.support.servers import free_port, wait_for


@contextmanager
def served(settings):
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
