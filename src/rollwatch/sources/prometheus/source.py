"""The series of a service, of its new pods and of its stable pods, read from Prometheus."""

import time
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
from rollwatch.sources.prometheus.scrapes import ASSUMED, Scrapes

SCOPE_NAMES = ("cluster", "namespace", "workload", "revision", "stable_revision")
SECONDS_BETWEEN_LOOKS_FOR_SERVICES = 900
CHECKED_SERVICES, CHECKED_STEPS = 3, 10


def _shown(labels: Labels) -> str:
    return "{" + ", ".join(f"{name}={value!r}" for name, value in labels) + "}"


def _window(step_seconds: int, scrape_seconds: int) -> str:
    """A rate needs two samples, and must see the increase across the step's first edge."""
    return f"{max(step_seconds, scrape_seconds) + scrape_seconds}s"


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
        self._scrapes = Scrapes(self._api)

    def close(self) -> None:
        self._api.close()

    @property
    def definitions(self) -> dict[str, str]:
        return {name: queries.query for name, queries in self._queries.metrics.items()}

    def _fleet_values(self, step_seconds: int) -> dict[str, str]:
        return {
            "window": _window(step_seconds, self.settings.scrape_seconds or ASSUMED),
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

    def _scrape_seconds(self, metric: str, values: Scope, at: int) -> int:
        """By all of the service's pods, since new ones are too young to measure."""
        whole = {**values, "pods": pods.all_pods(values["workload"])}
        query = self._queries.metrics[metric].query
        return self.settings.scrape_seconds or self._scrapes.interval(query, whole, at)

    def _frame(
        self, templates: Mapping[str, str], values: Scope, first: int, end: int, step_seconds: int
    ) -> ServiceFrame:
        metrics = tuple(self._queries.metrics)
        rows = np.full((len(metrics), max(end - first, 0)), np.nan)
        for metric, template in templates.items():
            try:
                scrape = self._scrape_seconds(metric, values, end * step_seconds)
                query = render(template, {**values, "window": _window(step_seconds, scrape)})
                found = self._api.series(query, first, end, step_seconds)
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

    def _have_values(self, services: tuple[str, ...], end: int, step: int) -> set[str]:
        found: set[str] = set()
        for service in services[:CHECKED_SERVICES]:
            frame = self.whole_service(service, end - CHECKED_STEPS, end, step)
            found |= {frame.metrics[row] for row in np.isfinite(frame.values).nonzero()[0]}
        return found

    def check(self) -> str:
        """Has the server evaluate every query for the last few steps, and names the empty ones."""
        scope, step = {"revision": "new", "stable_revision": "stable"}, self.settings.step_seconds
        end, name = self.settled_slot(time.time(), step), self._api.name
        for read in (self.whole_service, self.live, self.control):
            read("any", end - 1, end, step, scope)
        self.revisions("any", end - 1, end, step)
        lately = (end - CHECKED_STEPS) * step, end * step
        self.dependencies(*lately)
        said = f"{name} accepts the queries of {', '.join(self._queries.metrics)}"
        if self._queries.services is None and not self.settings.services:
            return f"{said}. To have their values checked, set prometheus.services"
        if not (services := self.services(*lately)):
            raise InputError(
                f"{said}, but no service has reported in the last {CHECKED_STEPS} steps"
            )
        found, asked = self._have_values(services, end, step), services[:CHECKED_SERVICES]
        if not found:
            raise InputError(f"{said}, but none has a recent value for {', '.join(asked)}")
        if empty := [metric for metric in self._queries.metrics if metric not in found]:
            return f"{said}. These have no recent value for {', '.join(asked)}: {', '.join(empty)}"
        return f"{said}, and each has recent values"
