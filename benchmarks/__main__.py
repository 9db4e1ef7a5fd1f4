"""Runs the benchmarks, each in a process of its own, and holds them to their targets.

Use a quiet machine. Whole results go to --out as JSON. It exits with 1 if a target is missed.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from benchmarks.targets import report
from rollwatch.core.files import read_json, write_json

NAMES = (
    "start_up",
    "first_verdict",
    "features",
    "whole_step",
    "vus_pr",
    "detector_speed",
    "step_cost",
    "service_load",
    "pipeline_run",
    "retraining",
    "console_pages",
    "scaling",
    "unchanged_canaries",
    "sliced_canaries",
    "sliced_step",
    "neighbours",
    "long_rollout",
    "limits",
    "argo_load",
    "backtest_cost",
    "aging",
    "folder_aging",
    "soak",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default {', '.join(NAMES)}")
parser.add_argument("--out", type=Path, default=Path("build/benchmarks"))
parser.add_argument("--resume", action="store_true", help="keep the results that --out has")
args = parser.parse_args()
if unknown := set(args.names).difference(NAMES):
    parser.error(f"there is no benchmark {min(unknown)}. Choose from {', '.join(NAMES)}")
results = {}
for name in args.names or NAMES:
    kept = args.out / f"{name}.json"
    if not (args.resume and kept.exists()):
        print(f"Measuring {name}", file=sys.stderr)
        printed = subprocess.check_output([sys.executable, "-m", f"benchmarks.{name}"])
        write_json(kept, json.loads(printed))
    results[name] = read_json(kept)
print(f"Whole results are in {args.out}", file=sys.stderr)
sys.exit(0 if report(results) else 1)
