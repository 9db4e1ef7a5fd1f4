"""The time and peak memory of `rollwatch run` on a dataset, and of `rollwatch demo`."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.data import default_data


def timed(*words: object, folder: Path) -> tuple[dict, dict]:
    """Runs a command in a process of its own. Returns what it cost, and what it printed."""
    command = [sys.executable, "-m", "rollwatch", *map(str, words), "--json"]
    started = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"rollwatch {words[0]} failed")
    cost = {
        "seconds": round(time.perf_counter() - started, 1),
        "cpu_seconds": round(usage.ru_utime + usage.ru_stime, 1),
        "peak_gigabytes": round(usage.ru_maxrss * 1024 / 1e9, 2),
    }
    return cost, json.loads(printed)


def whole_run(data: Path) -> dict:
    """Both branches in a new home, with default settings."""
    with tempfile.TemporaryDirectory() as folder:
        cost, run = timed("run", "--data", data.resolve(), folder=Path(folder))
        steps = json.loads(Path(run["manifest"]).read_text())["steps"]
    return {
        **cost,
        "champion": run["champion"],
        "test_auprc": run["model"]["metrics"].get("auprc"),
        "step_seconds": {name: step["seconds"] for name, step in steps.items()},
        "step_cpu_seconds": {name: step["cpu_seconds"] for name, step in steps.items()},
    }


def measure(data: Path | None = None) -> dict:
    data = data or default_data()
    with tempfile.TemporaryDirectory() as folder:
        demo, _ = timed("demo", folder=Path(folder))
    return {"demo": demo, data.name: whole_run(data)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    print(json.dumps(measure(parser.parse_args().data), indent=2))
