"""The series of a service, of its new pods and of its stable pods, read from Prometheus."""

from collections.abc import Mapping
from contextlib import closing

import numpy as np

from rollwatch.core.progress import log
from rollwatch.core.records import Dependency, Floats, ServiceFrame
from rollwatch.errors import InputError, QueryError
from rollwatch.settings.prometheus import PrometheusSettings
from rollwatch.settings.promql import placeholders, render
from rollwatch.sources.base import NO_SCOPE, PING_SECONDS, MetricsSource, Scope
from rollwatch.sources.prometheus import pods
from rollwatch.sources.prometheus.api import Api, Labels
from rollwatch.sources.prometheus.presets import queries_of

SCOPE_NAMES = ("cluster", "namespace", "workload", "revision", "stable_revision")
SECONDS_BETWEEN_LOOKS_FOR_SERVICES = 900


def _shown(labels: Labels) -> str:
    return "{" + ", ".join(f"{name}={value!r}" for name, value in labels) + "}"


def _only_series(found: dict[Labels, Floats], steps: int) -> Floats:
    """Series that follow one another, as when a pod is replaced, count as one."""
    merged = np.full(steps, np.nan)
    for labels, values in found.items():
        present = ~np.isnan(values)
        if not np.isnan(merged[present]).all():
            raise QueryError(
                f"the query gives {len(found)} series, such as {_shown(labels)}, where one is "
                "needed: wrap it in sum or avg"
            )
        merged[present] = values[present]
    return merged


class PrometheusSource(MetricsSource[PrometheusSettings]):
    settings_class = PrometheusSettings

    def __init__(self, settings: PrometheusSettings) -> None:
        super().__init__(settings)
        self._api = Api(settings)
        self._queries = queries_of(settings)

    def close(self) -> None:
        self._api.close()

    @property
    def definitions(self) -> dict[str, str]:
        return {name: queries.query for name, queries in self._queries.metrics.items()}

    def _fleet_values(self, step_seconds: int) -> dict[str, str]:
        # A rate needs two samples, and must see the increase across the step's first edge.
        scrape = self.settings.scrape_seconds
        window = max(step_seconds, scrape) + scrape
        return {
            "window": f"{window}s",
            "step": f"{step_seconds}s",
            "cluster": self.settings.cluster,
        }

    def _values(self, service: str, step_seconds: int, scope: Scope) -> dict[str, str]:
        workload, _, namespace = service.rpartition(".")
        if not workload:
            workload, namespace = service, self.settings.namespace
        values = self._fleet_values(step_seconds)
        values |= {"service": service, "workload": workload, "namespace": namespace}
        values |= {name: scope[name] for name in SCOPE_NAMES if scope.get(name)}
        return values | {"pods": pods.all_pods(values["workload"])}

    def _frame(
        self, templates: Mapping[str, str], values: Scope, first: int, end: int, step_seconds: int
    ) -> ServiceFrame:
        metrics = tuple(self._queries.metrics)
        rows = np.full((len(metrics), max(end - first, 0)), np.nan)
        for metric, template in templates.items():
            try:
                found = self._api.series(render(template, values), first, end, step_seconds)
                rows[metrics.index(metric)] = _only_series(found, rows.shape[1])
            except QueryError as error:
                raise QueryError(f"prometheus.metrics.{metric}: {error}") from error
        return ServiceFrame(values["service"], metrics, first, step_seconds, rows)

    def whole_service(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame:
        values = self._values(service, step_seconds, scope)
        return self._frame(self.definitions, values, first, end, step_seconds)

    def live(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame:
        values = self._values(service, step_seconds, scope)
        values["pods"] = pods.new_pods(values["workload"], scope)
        templates = {
            metric: each.live
            if each.live and placeholders(each.live) <= set(values)
            else each.query
            for metric, each in self._queries.metrics.items()
        }
        return self._frame(templates, values, first, end, step_seconds)

    def control(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame | None:
        values = self._values(service, step_seconds, scope)
        del values["pods"]
        if stable := pods.stable_pods(values["workload"], scope):
            values["pods"] = stable
        templates = {}
        for metric, each in self._queries.metrics.items():
            needs = placeholders(each.control or each.query)
            # A query of the whole service is no control: it would excuse its own faults.
            if needs <= set(values) and (each.control or "pods" in needs):
                templates[metric] = each.control or each.query
        return self._frame(templates, values, first, end, step_seconds) if templates else None

    def _by_label(
        self, setting: str, label: str, query: str, first: int, end: int, step_seconds: int
    ) -> dict[str, Floats]:
        try:
            found = self._api.series(query, first, end, step_seconds)
        except QueryError as error:
            raise QueryError(f"prometheus.{setting}: {error}") from error
        named: dict[str, Floats] = {}
        for labels, values in found.items():
            name = labels[0][1] if len(labels) == 1 else dict(labels).get(label)
            if name:
                named[name] = np.fmax(named.get(name, values), values)
            elif labels:
                raise QueryError(f"prometheus.{setting}: {_shown(labels)} has no label {label}")
        return named

    def find_services(self, start: int, end: int) -> tuple[str, ...]:
        if self._queries.services is None:
            raise InputError("set services or services_query under [prometheus]")
        step = max(1, min(SECONDS_BETWEEN_LOOKS_FOR_SERVICES, end - start))
        query = render(self._queries.services, self._fleet_values(step))
        found = self._by_label(
            "services_query", "service", query, start // step, -(-end // step), step
        )
        usable = {name for name in found if name.isprintable() and " " not in name}
        for name in sorted(set(found) - usable):
            log.warning("left out the service %r: its name is not one word", name)
        return tuple(sorted(usable))

    def revisions(self, service: str, first: int, end: int, step_seconds: int) -> dict[str, Floats]:
        if self._queries.revisions is None:
            return {}
        query = render(self._queries.revisions, self._values(service, step_seconds, NO_SCOPE))
        return self._by_label("revisions_query", "revision", query, first, end, step_seconds)

    def dependencies(self, start: int, end: int) -> tuple[Dependency, ...]:
        if self._queries.dependencies is None:
            return ()
        step = max(1, min(SECONDS_BETWEEN_LOOKS_FOR_SERVICES, end - start))
        query = render(self._queries.dependencies, self._fleet_values(step))
        try:
            found = self._api.series(query, start // step, -(-end // step), step)
        except QueryError as error:
            raise QueryError(f"prometheus.dependencies_query: {error}") from error
        if odd := [one for one in found if not {"caller", "callee"} <= set(dict(one))]:
            raise QueryError(
                f"prometheus.dependencies_query: {_shown(odd[0])} needs a caller and a callee"
            )
        calls = {Dependency(labels["caller"], labels["callee"]) for labels in map(dict, found)}
        return tuple(sorted(calls))

    def ping(self) -> None:
        impatient = {"retries": 0, "timeout_seconds": PING_SECONDS}
        with closing(Api(self.settings.model_copy(update=impatient))) as api:
            api.result("query", {"query": "1"})

    def check(self) -> str:
        """Has the server evaluate every query once, and says so in a line."""
        scope = {"revision": "new", "stable_revision": "stable"}
        step = self.settings.step_seconds
        for read in (self.whole_service, self.live, self.control):
            read("any", 1, 2, step, scope)
        self.revisions("any", 1, 2, step)
        self.dependencies(step, 2 * step)
        if self._queries.services is not None and not self.settings.services:
            self.find_services(step, 2 * step)
        return f"{self._api.name} accepts the queries of {', '.join(self._queries.metrics)}"
