"""What a server holds: its metrics with their types, and the labels of their series."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import cache
from itertools import chain
from typing import Any, Literal, NamedTuple

from rollwatch.core.time import DAY
from rollwatch.errors import QueryError, TooSlowError, UnavailableError
from rollwatch.settings.classes import NAME
from rollwatch.settings.prometheus import PrometheusSettings
from rollwatch.settings.promql import render
from rollwatch.sources.base import KindOf
from rollwatch.sources.prometheus.api import Api
from rollwatch.sources.prometheus.selections import joined

Series = list[dict[str, str]]
Form = Literal["counter", "gauge", "histogram", "native", "summary"]
MOST_SERIES, MOST_NATIVE = 20_000, 60
LOOK_FOR_FAILURES_SECONDS = 14 * DAY
MAY_BE_NATIVE = re.compile(r"(?!go_|prometheus_).*(duration|latency).*")
PART = re.compile(r"_(count|sum|bucket)$")


class Metric(NamedTuple):
    name: str
    """A histogram's is without `_count` and the like."""
    form: Form
    kind: str

    @property
    def words(self) -> list[str]:
        return [word for word in re.split(r"[_:]|(?<=[a-z])(?=[A-Z])", self.name) if word]

    @property
    def has_parts(self) -> bool:
        return self.form not in ("counter", "gauge")

    @property
    def counter(self) -> str:
        return self.name + "_count" * self.has_parts

    def says(self, pattern: str) -> bool:
        return re.search(rf"\b({pattern})\b", " ".join(self.words).lower()) is not None


def values_of(series: Series, label: str) -> set[str]:
    return {one[label] for one in series if label in one}


def labels_of(series: Series) -> list[str]:
    """Those that at least half of them have, since a release may have added one."""
    counts = Counter(chain.from_iterable(series))
    usual = {name for name, count in counts.items() if 2 * count >= len(series)}
    return sorted(usual - {"__name__", "le", "quantile"})


class Inventory:
    def __init__(
        self, api: Api, settings: PrometheusSettings, start: int, end: int, kind_of: KindOf
    ) -> None:
        self._api, self._span, self.end = api, (start, end), end
        window = f"{end - start}s"
        self._values = {"window": window, "step": window, "cluster": settings.cluster}
        self.selector = settings.selector
        self.series = cache(self._series)
        listed = api.label_values("__name__", start, end)
        self.names = {name for name in listed if re.fullmatch(NAME, name, re.ASCII)}
        types = self._types()
        forms = self._forms(types)
        # A counter with labels has no series until its first event, but is declared before.
        declared = (name for name, kind in types.items() if kind == "counter" and name not in forms)
        rare = {f"{name.removesuffix('_total')}_total" for name in declared} | self._past_counters()
        forms |= {name: "counter" for name in rare if name not in self.names}
        self.metrics = {
            name: Metric(name, form, kind_of(name))
            for name, form in sorted(forms.items())
            if re.fullmatch(NAME, name, re.ASCII)
        }

    def _types(self) -> dict[str, str]:
        try:
            return self._api.types()
        except (QueryError, UnavailableError):
            # Not every store keeps them. The names' endings then have to do.
            return {}

    def _past_counters(self) -> set[str]:
        """Where nothing is declared, a counter of failures may have had series only days ago."""
        try:
            names = self._api.label_values(
                "__name__", self.end - LOOK_FOR_FAILURES_SECONDS, self.end
            )
        except (QueryError, TooSlowError):
            return set()
        return {name for name in names if name.endswith("_total")}

    def _forms(self, types: dict[str, str]) -> dict[str, Form]:
        found: dict[str, Form] = {}
        for name in self.names:
            stem = PART.sub("", name)
            parts = {part for part in ("count", "sum", "bucket") if f"{stem}_{part}" in self.names}
            if stem != name and ("bucket" in parts or len(parts) == 2):
                found[stem] = "histogram" if "bucket" in parts else "summary"
            # Recording rules repeat other series, and `_created` is when a counter began.
            elif ":" not in name.removeprefix("vllm:") and not name.endswith("_created"):
                said = types.get(name)
                is_counter = said == "counter" or (said != "gauge" and name.endswith("_total"))
                found.setdefault(name, "counter" if is_counter else "gauge")
        likely = [name for name in self.names if MAY_BE_NATIVE.fullmatch(name)]
        likely = [name for name in likely if found.get(name) in ("gauge", "histogram")]
        likely.sort(key=lambda name: (not re.search("http|rpc", name), name))
        for name in likely[:MOST_NATIVE]:
            if self.now(f"count(histogram_count(rate({name}{{{self.selector}}}[$window])))"):
                found[name] = "native"
        return found

    def now(self, template: str) -> list[Any]:
        query = render(template, self._values)
        try:
            return list(self._api.result("query", {"query": query, "time": self.end}))
        except QueryError:
            # A metric that is too large to look at is not proposed.
            return []

    def stored(self, metric: Metric) -> str:
        """A selector with one series for each of the metric's sets of labels."""
        if metric.form == "native" or not metric.has_parts:
            return f"{metric.name}{{{self.selector}}}"
        if metric.counter in self.names:
            return f"{metric.counter}{{{self.selector}}}"
        return metric.name + "_bucket{" + joined('le="+Inf"', self.selector) + "}"

    def _series(self, metric: Metric) -> Series:
        selector = self.stored(metric)
        if selector.partition("{")[0] not in self.names:
            return []
        if not self.now(f"count({selector}) > {MOST_SERIES}"):
            try:
                return self._api.label_sets(render(selector, self._values), *self._span)
            except QueryError:
                pass
        return [
            one["metric"] for one in self.now(f"topk({MOST_SERIES}, count without () ({selector}))")
        ]

    def with_labels(self, matchers: Iterable[str]) -> set[str]:
        """The metrics that have a series with any of the matchers."""
        selectors = (render(f"{{{joined(one, self.selector)}}}", self._values) for one in matchers)
        try:
            names = self._api.label_values("__name__", *self._span, *selectors)
        except QueryError:
            return set()
        return {*names, *(PART.sub("", name) for name in names)}

    def bounds(self, metric: Metric) -> list[float]:
        """Of a histogram's buckets."""
        texts = self._api.label_values("le", *self._span, f"{metric.name}_bucket")
        return [float(text) for text in texts if re.fullmatch(r"[\d.]+(e[+-]?\d+)?", text)]
