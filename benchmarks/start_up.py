"""How long `rollwatch --help` takes, beside an interpreter that does nothing."""

import json
import subprocess
import sys
import time
from statistics import median


def _seconds(*arguments: str) -> float:
    times = []
    for _ in range(9):
        started = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        times.append(time.perf_counter() - started)
    return median(times)


def measure() -> dict:
    return {
        "help_seconds": _seconds("-m", "rollwatch", "--help"),
        "bare_python_seconds": _seconds("-c", "pass"),
    }


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
