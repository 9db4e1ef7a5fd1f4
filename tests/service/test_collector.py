import subprocess
import sys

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
