"""A server that takes notifications."""

import json
import time
from contextlib import contextmanager
from typing import NamedTuple

import pytest

from tests.support.prometheus_fixtures import QuietHandler, http_server


class Call(NamedTuple):
    path: str
    status: int
    headers: object
    body: dict
    at: float


class Inbox:
    """Answers first with what is in `script`: a status, or one with headers."""

    def __init__(self):
        self.url, self.script, self.calls = None, [], []

    def at(self, path):
        return [call.body for call in self.calls if call.path == path and call.status == 200]

    def messages(self, event=None):
        """What plain webhooks have heard, one by one."""
        bodies = [call.body for call in self.calls if call.status == 200]
        heard = [one for body in bodies for one in body.get("notifications", ())]
        return [one for one in heard if event in (None, one["event"])]

    def settings(self, **keys):
        receiver = {"url": f"{self.url}/hook", "retry_seconds": 0.01} | keys
        return {"receivers": {"team": receiver}, "group_seconds": 0}


@contextmanager
def receiving():
    heard = Inbox()

    class Handler(QuietHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            answer = heard.script.pop(0) if heard.script else 200
            status, headers = answer if isinstance(answer, tuple) else (answer, {})
            heard.calls.append(Call(self.path, status, self.headers, body, time.time()))
            self.reply(status, b"ok", headers)

    with http_server(Handler) as heard.url:
        yield heard


@pytest.fixture
def inbox():
    with receiving() as heard:
        yield heard
