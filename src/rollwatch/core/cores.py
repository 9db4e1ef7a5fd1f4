"""How much of the machine this process may use."""

import math
import os
from contextlib import suppress
from pathlib import Path

CGROUP = Path("/sys/fs/cgroup")
# The quota and its period, in version 2 and in version 1 of control groups.
QUOTA_FILES = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))


def cores() -> int:
    """A container sees all of its node's cores, and is throttled to its quota."""
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for names in QUOTA_FILES:
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((CGROUP / one).read_text() for one in names).split())
            if quota > 0:
                return min(seen, math.ceil(quota / period))
    return seen
