"""The dataset that a benchmark of the pipeline runs on, unless it is given one."""

import sys
from pathlib import Path

from rollwatch.datasets.demo.writer import write_demo

ROOT = Path(__file__).parents[1]
SMD = ROOT.parent / "shared" / "data" / "smd"


def default_data() -> Path:
    """SMD may not be shipped, so a lone clone takes the demo's fleet."""
    if SMD.is_dir():
        return SMD
    print("Measuring on the demo's synthetic fleet. --data names other data.", file=sys.stderr)
    fleet = ROOT / "build" / "demo-fleet"
    write_demo(fleet)
    return fleet
