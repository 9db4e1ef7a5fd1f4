"""The queries of a backtest of 9 services and 100 releases over two weeks, on a real Prometheus.

The data is synthetic, with routes and pods, and the settings are those that `init` writes.
Prometheus counts the requests itself.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.support.long_past import DAY_MINUTES, long_past, queries_answered

SERVICES, RELEASES, DAYS = 9, 100, 14


def counted(url: str, folder: Path, *words: str) -> tuple[subprocess.CompletedProcess[str], int]:
    before, command = queries_answered(url), [sys.executable, "-m", "rollwatch", *words]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    print(done.stderr, file=sys.stderr)
    done.check_returncode()
    return done, queries_answered(url) - before


def measure(url: str, folder: Path) -> dict[str, object]:
    counted(url, folder, "init", "--prometheus", url)
    words = "backtest", "--from", f"now-{DAYS}d", "--json"
    done, queries = counted(url, folder, *words)
    said, estimate = json.loads(done.stdout), re.findall(r"about ([\d,]+) queries", done.stderr)[-1]
    covered = (set(row["covered"]) for row in said["services"])
    return {
        "services": len(said["services"]),
        "with_routes_and_pods": sum({"routes", "single pods"} <= one for one in covered),
        "fleet": said["fleet"],
        "queries": queries,
        "estimate": int(estimate.replace(",", "")),
        "queries_again": counted(url, folder, *words)[1],
    }


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as name,
        long_past(Path(name), SERVICES, RELEASES, DAYS * DAY_MINUTES, time.time()) as address,
    ):
        print(json.dumps(measure(address, Path(name)), indent=2))
