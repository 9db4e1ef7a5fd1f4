"""Progress messages. They go through logging, which the command line sends to standard error."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

SECONDS_BETWEEN_MESSAGES = 5.0
BAR = "  [{bar:24}] {desc}: {n_fmt} of {total_fmt}"

log = logging.getLogger("rollwatch")


def _with_bar(items: Iterable[Item], what: str, total: int) -> Iterator[Item]:
    # The small client has this module, and draws no bar.
    from tqdm import tqdm
    from tqdm.contrib.logging import logging_redirect_tqdm

    with logging_redirect_tqdm([log]):
        yield from tqdm(items, what, total, leave=False, miniters=1, bar_format=BAR)


def _with_messages(items: Iterable[Item], what: str, total: int) -> Iterator[Item]:
    shown_at = time.monotonic()
    for done, item in enumerate(items, start=1):
        yield item
        if time.monotonic() - shown_at >= SECONDS_BETWEEN_MESSAGES:
            log.info("  %s: %s of %s", what, f"{done:,}", f"{total:,}")
            shown_at = time.monotonic()


def track(items: Iterable[Item], what: str, total: int) -> Iterator[Item]:
    """Passes items through, and shows how far it has come: as a bar, or a line now and then."""
    streams = (getattr(handler, "stream", None) for handler in log.handlers)
    is_screen = sys.stderr in streams and sys.stderr.isatty()
    return (_with_bar if is_screen and total else _with_messages)(items, what, total)
