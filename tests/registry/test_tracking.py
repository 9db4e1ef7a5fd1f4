"""MLflow's client, against a stand-in for its server."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from rollwatch.registry.tracking import QUIET_ENVIRONMENT, tracking
from rollwatch.settings import Settings


class OneRun(BaseHTTPRequestHandler):
    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.paths.append(self.path)
        info = {"run_id": "abc", "experiment_id": "1", "run_name": "model"}
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps({"run": {"info": info}, "run_info": info}).encode())

    do_POST = do_GET

    def log_message(self, *_):
        pass


def test_ending_a_run_on_a_server_prints_nothing_among_the_results(tmp_path, monkeypatch, capsys):
    # An earlier test may have left these set.
    for name in QUIET_ENVIRONMENT.keys() - {"MLFLOW_DISABLE_TELEMETRY"}:
        monkeypatch.delenv(name, raising=False)
    with ThreadingHTTPServer(("127.0.0.1", 0), OneRun) as server:
        server.paths, address = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            with tracking(Settings(home=tmp_path, stores={"registry": address})) as mlflow:
                mlflow.log("abc", {"seed": 0}, {"auprc": 0.9})
        finally:
            server.shutdown()
    assert server.paths[-1].endswith("/runs/update")
    assert capsys.readouterr().out == ""
