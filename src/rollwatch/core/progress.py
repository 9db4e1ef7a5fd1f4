"""Progress messages. They go through logging, which the command line sends to standard error."""

import logging
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

SECONDS_BETWEEN_MESSAGES = 5.0

log = logging.getLogger("rollwatch")


def track(items: Iterable[Item], what: str, total: int) -> Iterator[Item]:
    """Passes items through, and says how far it has come every few seconds."""
    last_message = time.monotonic()
    for done, item in enumerate(items, start=1):
        yield item
        if time.monotonic() - last_message >= SECONDS_BETWEEN_MESSAGES:
            log.info("  %s: %s of %s", what, f"{done:,}", f"{total:,}")
            last_message = time.monotonic()
