"""What is to be asked of the server for one ask."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from rollwatch.settings.prometheus import MetricQuery
from rollwatch.settings.promql import placeholders
from rollwatch.sources.base import Ask
from rollwatch.sources.prometheus.scrapes import Forms
from rollwatch.sources.prometheus.selections import Pick

OF_THE_CLASSES = ""
"""In place of a metric's name, for what all metrics of classes share."""


class Plan(NamedTuple):
    ask: Ask
    values: dict[str, str]
    """What fills the templates."""
    scraped: dict[str, Forms]
    """The series whose scrapes set each metric's `$window`."""
    picks: dict[str, Pick]
    """By class."""
    unrouted: Collection[str]
    """Metrics whose `live` and `control` do not apply, since traffic is not split."""

    @property
    def has_pods(self) -> bool:
        return self.ask.part != "whole_service"

    def templates(self, metrics: Mapping[str, MetricQuery]) -> dict[str, str]:
        """Of each metric that can be read for this ask."""
        found, part = {}, self.ask.part
        for metric, each in metrics.items():
            own = {"live": each.live, "control": each.control}.get(part)
            if metric in self.unrouted:
                own = None
            needs = placeholders(own or each.query)
            if part != "control":
                found[metric] = own if own and needs <= set(self.values) else each.query
            # A query of the whole service is no control: it would excuse its own faults.
            elif needs <= set(self.values) and (own or "pods" in needs):
                found[metric] = own or each.query
        return found


def window_of(step_seconds: int, scrape_seconds: int) -> int:
    """A rate needs two samples, and must see the increase across the step's first edge."""
    return max(step_seconds, scrape_seconds) + scrape_seconds
