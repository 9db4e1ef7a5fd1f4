"""The CPU time from a new installation, with no kernel compiled, to a first verdict.

Each command gets an empty home and an empty cache of kernels, and the built-in judge stops one
synthetic rollout. An earlier commit does the same in turn.
"""

import argparse
import compileall
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import httpx
import numpy as np
import psutil

from benchmarks.earlier import RELEASE, ROOT, importing, source_of
from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, ServiceFrame
from rollwatch.sources.files.writer import write_dataset
from tests.support import service_traffic
from tests.support.servers import answers, free_port, running, wait_for

HISTORY, STEPS = 2880, 16
LEVELS = {
    "requests_per_second": 200,
    "error_rate": 0.002,
    "latency_p99_ms": 100,
    "cpu_cores": 2,
    "memory_mb": 500,
    "restarts": 0,
    "widgets": 30,
}


def one_harmful_rollout() -> Dataset:
    cycle = 1 + 0.1 * np.sin(np.arange(HISTORY + STEPS) * 2 * np.pi / 1440)
    noise = np.random.default_rng(0).normal(1, 0.02, (len(LEVELS), len(cycle)))
    values = np.array(list(LEVELS.values()))[:, None] * cycle * noise
    values[list(LEVELS).index("latency_p99_ms"), HISTORY + 4 :] *= 20
    start = service_traffic.START
    frame = ServiceFrame("shop", tuple(LEVELS), start // 60 - HISTORY, 60, values)
    return Dataset.of([frame], deployments=[Deployment("d", ("shop",), start, start + STEPS * 60)])


class Installation:
    def __init__(self, source: Path, folder: Path) -> None:
        self.folder, self.variables = folder, importing(source)
        # As pip does when it installs.
        compileall.compile_dir(source, quiet=2)

    def _fresh(self, *words: object) -> tuple[list[str], dict]:
        """A command line, and the options that give it nothing of an earlier run."""
        own = Path(tempfile.mkdtemp(dir=self.folder))
        command = [sys.executable, "-m", "rollwatch", *map(str, words), "--home", str(own / "home")]
        variables = self.variables | {"NUMBA_CACHE_DIR": str(own / "kernels")}
        return command, {"cwd": own, "env": variables}

    def _run(self, *words: object) -> tuple[float, dict]:
        command, options = self._fresh(*words, "--json")
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        printed = subprocess.check_output(command, **options)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return sum(after[:2]) - sum(before[:2]), json.loads(printed)

    def serve(self, dataset: Dataset) -> float:
        port, rollout = free_port(), dataset.rollout(dataset.deployments[0])
        url, (command, options) = f"http://127.0.0.1:{port}", self._fresh("serve", "--port", port)
        with (
            running(command, options["cwd"] / "log", **options) as server,
            httpx.Client(base_url=url, timeout=600, trust_env=False) as client,
        ):
            wait_for(lambda: answers(f"{url}/readyz"), "the service", 900, [server])
            verdict = service_traffic.play(client, "d", rollout)
            assert verdict["verdict"] == "rollback", verdict
            return sum(psutil.Process(server.process.pid).cpu_times()[:4])

    def score(self, _: Dataset) -> float:
        seconds, result = self._run("score", "--data", self.folder / "data", "--out", "out.csv")
        assert result["rollback"] == 1, result
        return seconds

    def backtest(self, _: Dataset) -> float:
        seconds, result = self._run("backtest", "--data", self.folder / "data")
        assert [one["verdict"] for one in result["releases"]] == ["rollback"], result
        return seconds


COMMANDS = {
    "serve": Installation.serve,
    "score": Installation.score,
    "backtest": Installation.backtest,
}


def measure(commands: list[str], against: str) -> dict:
    dataset, figures = one_harmful_rollout(), {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_dataset(dataset, folder / "data")
        both = [Installation(one, folder) for one in (ROOT / "src", source_of(against, folder))]
        for command in commands:
            now, then = (COMMANDS[command](one, dataset) for one in both)
            figures[command] = {"seconds": now, "earlier_seconds": then, "ratio": now / then}
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commands", nargs="+", choices=COMMANDS, default=list(COMMANDS))
    parser.add_argument("--against", default=RELEASE, metavar="COMMIT")
    print(json.dumps(measure(**vars(parser.parse_args())), indent=2))
