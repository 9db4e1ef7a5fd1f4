import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

from rollwatch.service import collector

# In a process of its own, since it changes the collector for good.
PROGRAM = """
import asyncio, gc, weakref
from rollwatch.service import collector

class Cycle:
    def __init__(self):
        self.own = self

async def main():
    collector.SWEEP_SECONDS = 0.01
    collector.shorten_pauses(asyncio.get_running_loop())
    cycle, held = Cycle(), [[] for _ in range(200_000)]
    gc.collect()
    assert len(gc.get_objects()) <= collector.MOST_SURVIVORS
    left = weakref.ref(cycle)
    del cycle
    gc.collect()
    assert left() is not None
    await asyncio.sleep(0.02)
    assert left() is None

asyncio.run(main())
"""


def test_collections_skip_what_has_lasted_and_a_sweep_still_frees_it():
    subprocess.run([sys.executable, "-c", PROGRAM], check=True)


def test_counting_objects_spoils_no_tuple_that_another_thread_is_building():
    def build():
        while not done.is_set():
            tuple(number for number in range(100_000))

    done, interval = threading.Event(), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(1) as thread:
        building = thread.submit(build)
        try:
            counts = [collector.tracked_objects() for _ in range(20)]
        finally:
            done.set()
            sys.setswitchinterval(interval)
    assert building.exception() is None and min(counts) > 0
