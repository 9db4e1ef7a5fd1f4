"""The series of a service, of its new pods and of its stable pods, read from Prometheus."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Self

import numpy as np

from rollwatch.core.progress import log
from rollwatch.core.records import Floats, ServiceFrame
from rollwatch.core.time import DAY
from rollwatch.errors import InputError
from rollwatch.settings.prometheus import PrometheusSettings
from rollwatch.settings.promql import placeholders, render
from rollwatch.sources.prometheus import pods
from rollwatch.sources.prometheus.api import Api, Labels
from rollwatch.sources.prometheus.presets import queries_of

Scope = Mapping[str, str]

NO_SCOPE: Scope = MappingProxyType({})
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
            raise InputError(
                f"the query gives {len(found)} series, such as {_shown(labels)}, where one is "
                "needed: wrap it in sum or avg"
            )
        merged[present] = values[present]
    return merged


class PrometheusSource:
    """Safe to share between threads. An outage is UnavailableError, a wrong query InputError.

    A `scope` says which pods a rollout means: its keys are those of `SCOPE_NAMES`, and
    `controller`. Ranges are in slots, and exclude their end.
    """

    def __init__(self, settings: PrometheusSettings) -> None:
        self.settings = settings
        self._api = Api(settings)
        self._queries = queries_of(settings)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._api.close()

    @property
    def definitions(self) -> dict[str, str]:
        return {name: queries.query for name, queries in self._queries.metrics.items()}

    def settled_slot(self, now: float, step_seconds: int) -> int:
        """The end of the slots whose samples have all had time to arrive."""
        return math.floor((now - self.settings.settle_seconds) / step_seconds)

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
            except InputError as error:
                raise InputError(f"prometheus.metrics.{metric}: {error}") from error
        return ServiceFrame(values["service"], metrics, first, step_seconds, rows)

    def whole_service(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame:
        """The series of all of a service's pods together."""
        values = self._values(service, step_seconds, scope)
        return self._frame(self.definitions, values, first, end, step_seconds)

    def history(
        self, service: str, first_slot: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame:
        """The whole service over the `history_days` before a slot."""
        steps = math.ceil(self.settings.history_days * DAY / step_seconds)
        return self.whole_service(service, first_slot - steps, first_slot, step_seconds, scope)

    def live(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame:
        """The new pods' series. Where the scope does not say which they are, the service's."""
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
        """The stable pods' series, or None if no query can single them out."""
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
        except InputError as error:
            raise InputError(f"prometheus.{setting}: {error}") from error
        named: dict[str, Floats] = {}
        for labels, values in found.items():
            name = labels[0][1] if len(labels) == 1 else dict(labels).get(label)
            if name:
                named[name] = np.fmax(named.get(name, values), values)
            elif labels:
                raise InputError(f"prometheus.{setting}: {_shown(labels)} has no label {label}")
        return named

    def services(self, start: int, end: int) -> tuple[str, ...]:
        """The services in the settings, or else those that report between two times."""
        if self.settings.services:
            return tuple(sorted(set(self.settings.services)))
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
        """Each version of a service, with a value above zero in the slots where it ran."""
        if self._queries.revisions is None:
            return {}
        query = render(self._queries.revisions, self._values(service, step_seconds, NO_SCOPE))
        return self._by_label("revisions_query", "revision", query, first, end, step_seconds)

    def ping(self) -> None:
        """Raises unless the server answers."""
        self._api.result("query", {"query": "1"})

    def check(self) -> str:
        """Has the server evaluate every query once, and says so in a line."""
        scope = {"revision": "new", "stable_revision": "stable"}
        step = self.settings.step_seconds
        for read in (self.whole_service, self.live, self.control):
            read("any", 1, 2, step, scope)
        self.revisions("any", 1, 2, step)
        if self._queries.services is not None:
            self.services(step, 2 * step)
        return f"{self._api.name} accepts the queries of {', '.join(self._queries.metrics)}"
