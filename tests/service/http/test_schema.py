"""Schemathesis against every route of the real server."""

import json
import os
import subprocess
import sys

import httpx

from tests.support.service_traffic import made_up, ok, opening, play

CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_schema_conformance",
]
# Most requests name things that exist, or they would all end at 404.
CONFIG = """
[dictionaries.ids]
values = ["good", "bad"]
[dictionaries.services]
values = ["shop"]
[parameters]
"path.id" = { dictionary = "ids", probability = 0.5 }
"path.service" = { dictionary = "services", probability = 0.5 }
"""


def test_no_5xx_and_no_answer_outside_the_schema(serve, home, stub_prometheus, tmp_path):
    prometheus = {
        "ROLLWATCH_PROMETHEUS__URL": stub_prometheus.url,
        "ROLLWATCH_PROMETHEUS__METRICS": json.dumps({"latency": "up"}),
        "ROLLWATCH_PROMETHEUS__HISTORY_DAYS": "0.001",
        "ROLLWATCH_SERVICE__LIMITS__STEPS": "100",
    }
    service = serve(home.home, prometheus)
    with httpx.Client(base_url=service.url, timeout=120, trust_env=False) as client:
        play(client, "good", made_up())
        play(client, "bad", made_up(faulty=True))
        ok(
            client.put(
                "/v1/services/shop/watch",
                json={"step_seconds": 60, "history": opening(made_up())["history"]},
            )
        )
    (tmp_path / "schemathesis.toml").write_text(CONFIG)
    command = [sys.executable, "-c", "from schemathesis.cli import schemathesis; schemathesis()"]
    command += ["run", f"{service.url}/openapi.json", "--checks", ",".join(CHECKS), "--seed", "1"]
    command += ["--phases", "coverage,fuzzing", "--request-timeout", "120", "--no-shrink"]
    command += ["--max-examples", os.environ.get("TEST_SCHEMA_EXAMPLES", "10")]
    command += ["--suppress-health-check", "all", "--generation-database", "none"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr + service.server.tail()
    assert [line for line in service.log() if "traceback" in line] == []
