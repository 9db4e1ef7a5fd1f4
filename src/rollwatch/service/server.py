"""Runs the application on a port until it is told to stop."""

import asyncio
import logging
import os
import signal
import socket
import sys
import threading
from contextlib import suppress

import uvicorn

from rollwatch.errors import InputError, UnavailableError
from rollwatch.service.app import create_app
from rollwatch.service.collector import shorten_pauses
from rollwatch.service.http.middleware import is_loopback
from rollwatch.service.telemetry import JsonLines
from rollwatch.settings import Settings
from rollwatch.settings.following import SettingsFile

log = logging.getLogger(__name__)
# For the requests under way, and then for the threads, which cannot be interrupted.
SHUTDOWN_SECONDS, THREAD_SECONDS = 20, 5
# A step gives up the interpreter's lock dozens of times. At Python's own 5 ms, it would wait that
# long each time for a thread that judges something large.
SWITCH_SECONDS = 0.0005
# Longer than the idle time of most clients and balancers, which then close first, without a race.
KEEP_ALIVE_SECONDS = 120


def _log_as_json() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonLines())
    logging.getLogger().handlers = [handler]
    own = logging.getLogger("rollwatch")
    own.handlers, own.propagate = [], True
    own.setLevel(logging.INFO)
    logging.captureWarnings(True)


def _listener(host: str, port: int) -> socket.socket:
    listener = socket.socket(
        socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP
    )
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except (OSError, OverflowError) as error:
        listener.close()
        raise InputError(f"cannot listen on {host}, port {port}: {error}") from error
    return listener


def check_exposure(settings: Settings, host: str) -> bool:
    """Whether only loopback protects the service. Refuses a host that would leave it open."""
    unguarded = not (settings.service.tokens or settings.service.allow_unauthenticated)
    if unguarded and not is_loopback(host):
        raise InputError(
            f"refusing to listen on {host or 'every address'} with no tokens: anyone could roll "
            "back a deployment. Set service.tokens, or service.allow_unauthenticated"
        )
    return unguarded


def _end_process() -> None:
    """Whatever was answered is committed, and the database undoes the rest."""
    log.error("Stopped, with work still under way")
    os._exit(1)


class _Server(uvicorn.Server):
    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        deadline = threading.Timer(SHUTDOWN_SECONDS + THREAD_SECONDS, _end_process)
        deadline.start()
        try:
            await super().shutdown(sockets)
        finally:
            deadline.cancel()

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        shorten_pauses(asyncio.get_running_loop())
        for listener in (sockets or []) if self.started else []:
            host, port = listener.getsockname()[:2]
            log.info("Ready on http://%s:%s", f"[{host}]" if ":" in host else host, port)


def serve(settings: Settings, host: str, port: int, file: SettingsFile | None = None) -> None:
    """Returns after SIGTERM, once the requests under way have been answered."""
    loopback_names = check_exposure(settings, host)
    with _listener(host, port) as listener:
        app = create_app(settings, loopback_names, file)
        _log_as_json()
        sys.setswitchinterval(SWITCH_SECONDS)
        config = uvicorn.Config(
            app,
            log_config=None,
            access_log=False,
            server_header=False,
            lifespan="on",
            ws="none",
            timeout_keep_alive=KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=SHUTDOWN_SECONDS,
        )
        if threading.current_thread() is threading.main_thread():
            # Uvicorn raises the signal again when it is done, which would make a clean stop fail.
            signal.signal(signal.SIGTERM, lambda *_: None)
        server = _Server(config)
        with suppress(KeyboardInterrupt):
            server.run([listener])
        if not server.started:
            raise UnavailableError("the service could not start; the log above says why")
        log.info("Stopped")
