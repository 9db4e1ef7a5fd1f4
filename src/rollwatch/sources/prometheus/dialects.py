"""A preset's queries as one server is asked them: for classic histograms, or for native ones too.

Both mean the same, so models record only the classic text. Prometheus before 2.40 and
VictoriaMetrics refuse the other, which is therefore kept for servers that have such histograms.
"""

import time
from collections.abc import Collection, Sequence
from typing import NamedTuple

from rollwatch.core.slices import Dimension
from rollwatch.errors import QueryError
from rollwatch.settings.prometheus import MetricQuery, PrometheusSettings
from rollwatch.sources.base import Ask
from rollwatch.sources.prometheus.api import Api
from rollwatch.sources.prometheus.exporters import REQUESTS, native_name
from rollwatch.sources.prometheus.groupings import split_by
from rollwatch.sources.prometheus.pieces import is_split
from rollwatch.sources.prometheus.presets import PODS, queries_of, ready_queries
from rollwatch.sources.prometheus.scrapes import Forms, measured_in
from rollwatch.sources.prometheus.shared import SharedQueries

# A canary may be the first to send one. The steps that it had until then are read again, as gaps.
SECONDS_BETWEEN_LOOKS = 30


class Split(NamedTuple):
    """A preset's metrics by one dimension."""

    labels: tuple[str, ...]
    """Whichever a series has names its slice."""
    metrics: dict[str, MetricQuery]
    shared: SharedQueries


def _splits(
    settings: PrometheusSettings, preset: str, ready: Collection[str], native: bool
) -> dict[Dimension, Split]:
    own, found = settings.labels, dict[Dimension, Split]()
    usual = REQUESTS[preset].route if preset in REQUESTS else ""
    names: dict[Dimension, str | None] = {
        "pod": None if own.pod == "" else PODS[preset].pod,
        # Beside classes, `route` may be meant for them.
        "route": usual if own.route is None or (settings.classes and own.route) else own.route,
        "zone": own.zone,
        "tenant": own.tenant,
        "part": own.part,
    }
    for dimension, label in names.items():
        if not label:
            continue
        is_pod = dimension == "pod"
        by = tuple(dict.fromkeys((label, "pod"))) if is_pod else (label,)
        # Where no series has the label, the server then has nothing to add up.
        selector = ",".join(filter(None, [settings.selector, f'{label}!=""' * (not is_pod)]))
        metrics = {
            name: MetricQuery(**{part: text and split_by(text, by) for part, text in one})
            for name, one in ready_queries(preset, selector, native).items()
            # An ingress does not know pods.
            if name in ready and is_split(name, dimension) and not (is_pod and one.live)
        }
        found[dimension] = Split(by, metrics, SharedQueries(preset, selector, metrics, native, by))
    return found


class Dialect(NamedTuple):
    metrics: dict[str, MetricQuery]
    shared: SharedQueries
    scraped: dict[str, Forms]
    """The series whose scrapes set each metric's `$window`."""
    splits: dict[Dimension, Split]

    @classmethod
    def of(cls, settings: PrometheusSettings, native: bool) -> "Dialect":
        classic, metrics = queries_of(settings), queries_of(settings, native).metrics
        preset = classic.preset
        usual = ready_queries(preset, settings.selector) if preset else {}
        ready = {name for name, one in classic.metrics.items() if usual.get(name) == one}
        return cls(
            metrics,
            SharedQueries(preset, settings.selector, ready, native),
            {name: measured_in(one.query) for name, one in metrics.items()},
            _splits(settings, preset, ready, native) if preset else {},
        )


class Dialects:
    """Threads share it. Two that look at once only do the work twice."""

    def __init__(self, api: Api, settings: PrometheusSettings) -> None:
        self._api, self._settings = api, settings
        self.current = Dialect.of(settings, native=False)
        requests = REQUESTS.get(settings.preset or "")
        self._sought = native_name(requests.buckets) if requests and requests.buckets else None
        self._next_look = 0.0

    def look(self, asks: Sequence[Ask]) -> None:
        """Goes over to both forms, for good, once the server shows a native histogram."""
        sought = self._sought
        if not (sought and asks) or time.monotonic() < self._next_look:
            return
        at = max(ask.end * ask.step_seconds for ask in asks)
        try:
            found = self._api.series(f"count(histogram_count({sought}))", at - 1, at, 1)
        except QueryError:
            found = {}
        if found:
            self.current, self._sought = Dialect.of(self._settings, native=True), None
        self._next_look = time.monotonic() + SECONDS_BETWEEN_LOOKS
