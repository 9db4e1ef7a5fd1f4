"""Progress messages. They go through logging, which the command line sends to standard error."""

import logging
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

SECONDS_BETWEEN_MESSAGES = 5.0
SECONDS_BETWEEN_BARS, BAR_WIDTH = 0.1, 24

log = logging.getLogger("rollwatch")


class Terminal(logging.StreamHandler):
    """On a terminal, progress is one bar that is drawn over, and makes way for messages."""

    def __init__(self) -> None:
        super().__init__(sys.stderr)
        self.is_screen = sys.stderr.isatty()

    def draw(self, line: str) -> None:
        columns = shutil.get_terminal_size().columns
        self.stream.write(f"\r\x1b[K{line[: columns - 1]}")
        self.flush()

    def emit(self, record: logging.LogRecord) -> None:
        if self.is_screen:
            self.draw("")
        super().emit(record)


def _bar(what: str, done: int, total: int) -> str:
    filled = "#" * (BAR_WIDTH * min(done, total) // max(total, 1))
    return f"  [{filled:.<{BAR_WIDTH}}] {what}: {done:,} of {total:,}"


def track(items: Iterable[Item], what: str, total: int) -> Iterator[Item]:
    """Passes items through, and shows how far it has come: as a bar, or a line now and then."""
    screens = (one for one in log.handlers if isinstance(one, Terminal) and one.is_screen)
    screen, shown_at = next(screens, None), time.monotonic()
    pause = SECONDS_BETWEEN_BARS if screen else SECONDS_BETWEEN_MESSAGES
    try:
        for done, item in enumerate(items, start=1):
            yield item
            if time.monotonic() - shown_at >= pause:
                if screen:
                    screen.draw(_bar(what, done, total))
                else:
                    log.info("  %s: %s of %s", what, f"{done:,}", f"{total:,}")
                shown_at = time.monotonic()
    finally:
        if screen:
            screen.draw("")
