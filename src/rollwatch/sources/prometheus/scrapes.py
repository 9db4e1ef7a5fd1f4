"""How often the series behind a query are scraped. A rate over too short a window has no value."""

import re
import time
from collections.abc import Mapping

import numpy as np

from rollwatch.errors import QueryError
from rollwatch.settings.promql import render
from rollwatch.sources.prometheus.api import Api

OVER_WINDOW = re.compile(
    r"""([A-Za-z_:][\w:]*(?:\{(?:"(?:\\.|[^"\\])*"|[^{}"])*\})?)\s*\[\$\{?window\}?\]"""
)
LOOK_SECONDS = 600
# Stored data and models were made with at least this, so faster scrapes keep the same window.
SHORTEST = 30
# Prometheus's default, for a series that is too young to measure.
ASSUMED = 60
USUAL_INTERVALS = (SHORTEST, 45, 60, 90, 120, 180, 300)
KEPT_SECONDS, RETRY_SECONDS, MOST_KEPT = 3600, 300, 50_000


class Scrapes:
    """Threads share it. Two that measure at once only do the work twice."""

    def __init__(self, api: Api) -> None:
        self._api = api
        self._known: dict[str, tuple[float, int]] = {}

    def _measure(self, selector: str, at: int) -> int | None:
        look = f"{LOOK_SECONDS}s"
        query = f"max(count_over_time({selector}[{look}]) and {selector} offset {look})"
        try:
            found = self._api.series(query, at - 1, at, 1).values()
        except QueryError:
            return None
        count = max((float(np.nan_to_num(one[0])) for one in found), default=0.0)
        # The shortest that would give no more samples. A lost scrape or two does not count.
        fitting = (one for one in USUAL_INTERVALS if LOOK_SECONDS / one <= 1.15 * count)
        return next(fitting, USUAL_INTERVALS[-1]) if count else None

    def interval(self, template: str, values: Mapping[str, str], at: int) -> int:
        """For a template that is filled for a whole service, as it was scraped around a time."""
        if not (selectors := OVER_WINDOW.findall(template)):
            return ASSUMED
        # In a ratio the last is the total, which is there when the first is not.
        selector, now = render(selectors[-1], values), time.monotonic()
        until, seconds = self._known.get(selector, (0.0, ASSUMED))
        if now >= until:
            measured = self._measure(selector, at)
            seconds = measured or seconds
            if len(self._known) >= MOST_KEPT:
                self._known.clear()
            self._known[selector] = now + (KEPT_SECONDS if measured else RETRY_SECONDS), seconds
        return seconds
