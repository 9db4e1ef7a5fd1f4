import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from rollwatch.service import collector

# In a process of its own, since it changes the collector for good.
PROGRAM = """
import asyncio, gc, weakref
from rollwatch.service import collector

class Cycle:
    def __init__(self):
        self.own = self

async def main():
    collector.LOOK_SECONDS, collector.SWEEP_SECONDS = 0.01, {seconds}
    peak = collector._peak()
    collector.shorten_pauses(asyncio.get_running_loop())
    cycle, held = Cycle(), [[] for _ in range(200_000)]
    gc.collect()
    assert len(gc.get_objects()) <= collector.MOST_SURVIVORS
    left = weakref.ref(cycle)
    del cycle
    gc.collect()
    assert left() is not None
    collector._peak = lambda: peak * {growth}
    await asyncio.sleep(0.02)
    assert left() is None

asyncio.run(main())
"""


@pytest.mark.parametrize("seconds, growth", [(0.01, 1), (3600, 2)])
def test_collections_skip_what_has_lasted_and_a_sweep_still_frees_it(seconds, growth):
    subprocess.run(
        [sys.executable, "-c", PROGRAM.format(seconds=seconds, growth=growth)], check=True
    )


def test_counting_objects_spoils_no_tuple_that_another_thread_is_building():
    def build():
        while not done.is_set():
            tuple(number for number in range(1000))

    done, interval = threading.Event(), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(1) as thread:
        building = thread.submit(build)
        try:
            counts = [collector.tracked_objects() for _ in range(10)]
        finally:
            done.set()
            sys.setswitchinterval(interval)
    assert building.exception() is None and min(counts) > 0
