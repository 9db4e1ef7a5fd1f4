"""Keeps the garbage collector's pauses short, however many deployments are open.

A full collection stops every request while it looks through all objects: 0.3 s at the limits.
So objects that have lasted are frozen, and it skips them. They are still freed once nothing
refers to them, unless they are part of a cycle. A sweep finds those, once an hour and whenever
the process has grown: under overload, refused requests leave many.
"""

import asyncio
import gc
import resource
import time
from contextlib import suppress
from functools import partial

from rollwatch.core.time import HOUR

# Together, they leave a full collection some 25,000 objects, which take it about 10 ms.
MIDDLE_COLLECTIONS_PER_FULL, MOST_SURVIVORS = 1, 10_000
SWEEP_SECONDS, SWEEP_GROWTH, LOOK_SECONDS = HOUR, 1.3, 1


def tracked_objects() -> int:
    """Counted with no bytecode in between, at which another thread could run.

    While the list exists it refers to every half-built tuple, and CPython cannot resize those.
    """
    return sum(map(len, map(gc.get_objects, [None])))


def _freeze_survivors(loop: asyncio.AbstractEventLoop, phase: str, about: dict[str, int]) -> None:
    if (phase, about["generation"]) == ("stop", 2) and tracked_objects() > MOST_SURVIVORS:
        gc.freeze()
        # It holds back until it has a quarter as many new objects as it last looked at.
        with suppress(RuntimeError):  # The loop is closed.
            loop.call_soon_threadsafe(gc.collect)


def _peak() -> int:
    """Of the resident memory, in the system's own unit."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _sweep_when_due(loop: asyncio.AbstractEventLoop, at: float, past_peak: float) -> None:
    if time.monotonic() >= at or _peak() > past_peak:
        gc.unfreeze()
        gc.collect()
        at, past_peak = time.monotonic() + SWEEP_SECONDS, _peak() * SWEEP_GROWTH
    loop.call_later(LOOK_SECONDS, _sweep_when_due, loop, at, past_peak)


def shorten_pauses(loop: asyncio.AbstractEventLoop) -> None:
    """For the rest of the process."""
    gc.set_threshold(*gc.get_threshold()[:2], MIDDLE_COLLECTIONS_PER_FULL)
    gc.callbacks.append(partial(_freeze_survivors, loop))
    _sweep_when_due(loop, time.monotonic(), 0)
