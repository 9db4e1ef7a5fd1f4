"""The tutorial's commands, as they stand there, on a real Prometheus with synthetic series."""

import os
import re
import sys
import time
from pathlib import Path

from tests.support import scenario
from tests.support.servers import free_port, running

PAGE = Path(__file__).parents[2] / "docs/tutorial.md"
DAYS = 3


def test_it_leads_from_nothing_to_a_stopped_canary_and_a_reviewed_model(start_prometheus, tmp_path):
    # The canary has run for ten minutes, and its series go on for fifteen more.
    end = int(time.time()) // 60 + 15
    scrapes = scenario.scrapes(end, "istio", length=DAYS * 1440)
    variables = {
        "PROMETHEUS": start_prometheus(openmetrics=scenario.openmetrics(scrapes)),
        "SERVICE": "harmful.shop",
        "NEW": scenario.NEW,
        "STABLE": scenario.OLD,
        "STARTED": str((end - scenario.CANARY_MINUTES) * 60),
        "PORT": str(free_port()),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    }
    script = "".join(re.findall(r"```sh\n(.*?)```", PAGE.read_text(), re.DOTALL))
    options = {"cwd": tmp_path, "env": os.environ | variables}
    with running(["bash", "-ec", script], tmp_path / "log", **options) as shell:
        assert shell.process.wait(1200) == 0, shell.tail()
    said = shell.log.read_text()
    assert "Observing only. The verdict is rollback" in said and "stopped with status 1" in said
    assert "Model version 2 is now rejected" in said, shell.tail()
