"""A stand-in for the API of Kubeflow Pipelines."""

import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote_plus, urlsplit

import pytest


class KubeflowHandler(BaseHTTPRequestHandler):
    """Creates, lists and gets experiments, runs and recurring runs, as the v2beta1 API does."""

    def log_message(self, *_):
        pass

    def _answer(self, status, content):
        body = json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def _handle(self):
        address = urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.tokens.add(self.headers.get("Authorization"))
        name, _, wanted = address.path.removeprefix("/apis/v2beta1/").partition("/")
        if self.server.refusal:
            return self._answer(self.server.refusal, {"message": "refused"})
        key, listing = {
            "experiments": ("experiment_id", "experiments"),
            "runs": ("run_id", "runs"),
            "recurringruns": ("recurring_run_id", "recurringRuns"),
        }[name]
        stored = getattr(self.server, name)
        if self.command == "POST":
            stored.append({**json.loads(body), key: str(uuid.uuid4()), "state": "PENDING"})
            return self._answer(200, stored[-1])
        if wanted:
            found = [one for one in stored if one[key] == wanted]
            return self._answer(200, found[0]) if found else self._answer(404, {})
        # The real server unescapes the filter again, after its gateway has.
        [predicate] = json.loads(unquote_plus(parse_qs(address.query)["filter"][0]))["predicates"]
        found = [one for one in stored if one[predicate["key"]] == predicate["stringValue"]]
        return self._answer(200, {listing: found} if found else {})

    do_GET = do_POST = _handle


@pytest.fixture
def kubeflow():
    """Set `.refusal` to a status to have every request refused, or a run's `state` to move it."""
    with ThreadingHTTPServer(("127.0.0.1", 0), KubeflowHandler) as server:
        server.experiments, server.runs, server.recurringruns = [], [], []
        server.tokens, server.refusal = set(), None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
