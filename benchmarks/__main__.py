"""Runs the benchmarks, each in a process of its own, and prints their results as JSON.

Use a quiet machine. Results are kept in --out, and a benchmark that has one is not run again.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from rollwatch.files import read_json, write_json

NAMES = (
    "start_up",
    "features",
    "whole_step",
    "vus_pr",
    "detector_speed",
    "service_load",
    "pipeline_run",
    "retraining",
    "console_pages",
    "scaling",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default {', '.join(NAMES)}")
parser.add_argument("--out", type=Path, default=Path("build/benchmarks"))
args = parser.parse_args()
results = {}
for name in args.names or NAMES:
    kept = args.out / f"{name}.json"
    if not kept.exists():
        print(f"Measuring {name}", file=sys.stderr)
        printed = subprocess.check_output([sys.executable, "-m", f"benchmarks.{name}"])
        write_json(kept, json.loads(printed))
    results[name] = read_json(kept)
print(json.dumps(results, indent=2))
