"""The series of a service, of its new pods and of its stable pods, read from Prometheus."""

import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from urllib.parse import urlencode

import numpy as np

from rollwatch.core.progress import log
from rollwatch.core.records import Dependency, Floats, ServiceFrame
from rollwatch.core.time import iso
from rollwatch.errors import InputError, QueryError, RollwatchError
from rollwatch.settings.prometheus import PrometheusSettings
from rollwatch.settings.promql import literal_pattern, placeholders, render
from rollwatch.sources.base import (
    NO_SCOPE,
    PING_SECONDS,
    Answer,
    Ask,
    KindOf,
    MetricsSource,
    Proposal,
    Query,
    Scope,
)
from rollwatch.sources.checking import recent_values
from rollwatch.sources.prometheus import pods
from rollwatch.sources.prometheus.api import Api, Found
from rollwatch.sources.prometheus.classes import Classes
from rollwatch.sources.prometheus.dialects import Dialects
from rollwatch.sources.prometheus.exporters import OWNERS, over_window
from rollwatch.sources.prometheus.plans import OF_THE_CLASSES, Plan, window_of
from rollwatch.sources.prometheus.presets import queries_of
from rollwatch.sources.prometheus.questions import shown
from rollwatch.sources.prometheus.reading import Reader
from rollwatch.sources.prometheus.scrapes import ASSUMED, Forms
from rollwatch.sources.prometheus.selections import LOOK_BACK_SECONDS
from rollwatch.sources.prometheus.selectors import selectors_in
from rollwatch.sources.prometheus.survey import Survey
from rollwatch.sources.prometheus.unions import Member

SCOPE_NAMES = ("cluster", "namespace", "workload", "revision", "stable_revision")
SECONDS_BETWEEN_LOOKS_FOR_SERVICES = 900
OWNED_PODS = 'namespace="$namespace",owner_kind="ReplicaSet",owner_name=~"$pods"'
OWNER_SLACK_SECONDS = 600
NO_POD = "-"


def _by_label(setting: str, label: str, found: Found | RollwatchError) -> dict[str, Floats]:
    if isinstance(found, QueryError):
        raise QueryError(f"prometheus.{setting}: {found}") from found
    if isinstance(found, RollwatchError):
        raise found
    named: dict[str, Floats] = {}
    for labels, values in found.items():
        name = labels[0][1] if len(labels) == 1 else dict(labels).get(label)
        if name:
            named[name] = np.fmax(named.get(name, values), values)
        elif labels:
            raise QueryError(f"prometheus.{setting}: {shown(labels)} has no label {label}")
    return named


class PrometheusSource(MetricsSource[PrometheusSettings]):
    settings_class = PrometheusSettings

    def __init__(self, settings: PrometheusSettings) -> None:
        super().__init__(settings)
        self._api = Api(settings)
        self._queries = queries_of(settings)
        self._classes = Classes(settings, self._queries)
        self._dialects = Dialects(self._api, settings)
        self._reader = Reader(
            self._api, settings, self._dialects, self._classes, self._sampled_every
        )
        self._uses_pods = any("pods" in placeholders(text) for text in self.definitions.values())

    def close(self) -> None:
        self._api.close()

    @property
    def definitions(self) -> dict[str, str]:
        own = {name: queries.query for name, queries in self._queries.metrics.items()}
        return dict(sorted((self._classes.definitions | own).items()))

    @property
    def identity(self) -> list[object]:
        # A header may choose the tenant, and the settings show its value as stars.
        headers = {name: one.get_secret_value() for name, one in self.settings.headers.items()}
        return [*super().identity, headers]

    def _fleet_values(self, step_seconds: int) -> dict[str, str]:
        return {
            "window": f"{window_of(step_seconds, self.settings.scrape_seconds or ASSUMED)}s",
            "step": f"{step_seconds}s",
            "cluster": self.settings.cluster,
            "back_and_step": f"{LOOK_BACK_SECONDS + step_seconds}s",
            "steps_a_minute": repr(60 / step_seconds),
        }

    def _values(self, service: str, step_seconds: int, scope: Scope) -> dict[str, str]:
        workload, _, namespace = service.rpartition(".")
        if not workload:
            workload, namespace = service, self.settings.namespace
        values = self._fleet_values(step_seconds)
        values |= {"service": service, "workload": workload, "namespace": namespace}
        values |= {name: scope[name] for name in SCOPE_NAMES if scope.get(name)}
        return values | {"pods": pods.all_pods(values["workload"])}

    def _owned_pods(self, ask: Ask, values: Scope) -> str | None:
        """The pods by their owners' names, if kube-state-metrics reports those."""

        counts = over_window("count_over_time", OWNERS, OWNED_PODS, self.settings.selector)
        template = f"count by (pod) ({counts})"

        def owned(part: str) -> list[str]:
            sets = pods.replica_sets(values["workload"], part, ask.scope)
            seconds = (ask.end - ask.first) * ask.step_seconds + OWNER_SLACK_SECONDS
            query = render(template, {**values, "pods": sets, "window": f"{seconds}s"})
            at = ask.end * ask.step_seconds
            return sorted(
                dict(one).get("pod", "") for one in self._api.series(query, at - 1, at, 1)
            )

        if names := owned(ask.part):
            return "|".join(map(literal_pattern, names))
        return NO_POD if ask.part != "whole_service" and owned("whole_service") else None

    def _pods(self, ask: Ask, values: Scope) -> str | None:
        workload = values["workload"]
        named = pods.of_part(workload, ask.part, ask.scope)
        stable = pods.stable_pods(workload, ask.scope)
        if named is None or not (self._uses_pods and pods.may_be_cut(workload)):
            return named
        if owned := self._owned_pods(ask, values):
            return owned
        if ask.part != "whole_service" and stable and pods.look_alike(workload, ask.scope):
            raise QueryError(
                f"the new and the stable pods of {workload} cannot be told apart, since "
                "Kubernetes cuts their names. Have kube-state-metrics report kube_pod_owner"
            )
        return named

    def _plan(self, ask: Ask) -> Plan:
        values = self._values(ask.service, ask.step_seconds, ask.scope)
        forms = {OF_THE_CLASSES: self._classes.scraped(ask.service)}
        scraped = {
            metric: tuple(render(selector, values) for selector in selectors)
            for metric, selectors in (forms | self._dialects.current.scraped).items()
            if selectors and not self.settings.scrape_seconds
        }
        del values["pods"]
        if named := self._pods(ask, values):
            values["pods"] = named
        return self._plan_for(ask, values, scraped)

    def _plan_for(self, ask: Ask, values: dict[str, str], scraped: dict[str, Forms]) -> Plan:
        is_routed = pods.stable_pods(values["workload"], ask.scope) is not None
        unrouted = () if is_routed else self._queries.by_route
        return Plan(ask, values, scraped, self._classes.picks(ask, values), unrouted)

    def _has_queries(self, plan: Plan) -> bool:
        return bool(plan.picks or plan.templates(self._dialects.current.metrics))

    def _sampled_every(self, ask: Ask, metric: str) -> int:
        """The longest interval among the series that a metric reads."""
        if self.settings.scrape_seconds:
            return self.settings.scrape_seconds
        values = self._values(ask.service, ask.step_seconds, ask.scope)
        selectors = {(render(one.text, values),) for one in selectors_in(self.definitions[metric])}
        measured = self._reader.scrapes.intervals(selectors, ask.end * ask.step_seconds)
        return max(measured.values(), default=ASSUMED)

    def _planned_alone(self, ask: Ask) -> Plan:
        self._dialects.look([ask])
        return self._plan(ask)

    def _one_by_one(self, plan: Plan) -> ServiceFrame:
        slots = range(plan.ask.first, plan.ask.end)
        (answer,) = self._reader.read([plan], slots, plan.ask.step_seconds, singly=True)
        if isinstance(answer, RollwatchError):
            raise answer
        return answer

    def whole_service(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame:
        ask = Ask("whole_service", service, first, end, step_seconds, scope)
        return self._one_by_one(self._planned_alone(ask))

    def live(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame:
        ask = Ask("live", service, first, end, step_seconds, scope)
        return self._one_by_one(self._planned_alone(ask))

    def control(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame | None:
        plan = self._planned_alone(Ask("control", service, first, end, step_seconds, scope))
        return self._one_by_one(plan) if self._has_queries(plan) else None

    def read(self, asks: Sequence[Ask]) -> list[Answer]:
        """Those that end together, and are of about the same length, share their requests."""
        try:
            self._dialects.look(asks)
        except RollwatchError as error:
            # Each ask would only wait as long for the same.
            return [error] * len(asks)
        answers: list[Answer] = [None] * len(asks)
        by_range: dict[tuple[int, int, int], dict[int, Plan]] = defaultdict(dict)
        for place, ask in enumerate(asks):
            try:
                if self._has_queries(plan := self._plan(ask)) or ask.part != "control":
                    length = (ask.end - ask.first).bit_length() // 2
                    by_range[ask.end, length, ask.step_seconds][place] = plan
            except RollwatchError as error:
                answers[place] = error
        for (end, _, step), plans in by_range.items():
            slots = range(min(plan.ask.first for plan in plans.values()), end)
            for place, answer in zip(
                plans, self._read([*plans.values()], slots, step), strict=True
            ):
                answers[place] = answer
        return answers

    def _read(self, plans: Sequence[Plan], slots: range, step: int) -> Sequence[Answer]:
        try:
            return self._reader.read(plans, slots, step, singly=False)
        except RollwatchError as error:
            return [error] * len(plans)

    def query_of(self, ask: Ask, metric: str) -> Query | None:
        """Of a slice, the query that gives it and those beside it."""
        values = self._values(ask.service, ask.step_seconds, ask.scope)
        if not (named := pods.of_part(values["workload"], ask.part, ask.scope)):
            del values["pods"]
        plan = self._plan_for(ask, values | ({"pods": named} if named else {}), {})
        if not (text := self._reader.query_of(plan, metric)):
            return None
        form = {
            "g0.expr": text,
            "g0.tab": 0,
            "g0.range_input": f"{(ask.end - ask.first) * ask.step_seconds}s",
            "g0.end_input": iso(ask.end * ask.step_seconds).replace("T", " ").removesuffix("Z"),
        }
        return Query("prometheus", text, str(self.settings.url), f"/graph?{urlencode(form)}")

    def left_out(self, service: str) -> list[str]:
        return self._reader.slices.left_out(service)

    def _service_queries(self) -> dict[str, tuple[str, ...]]:
        """Each with the only services that it may find, if it has any such."""
        found = {} if self.settings.services_query else self._classes.services()
        return found | ({self._queries.services: ()} if self._queries.services else {})

    def find_services(self, start: int, end: int) -> tuple[str, ...]:
        if not (templates := self._service_queries()):
            raise InputError("set services or services_query under [prometheus]")
        step, found = max(1, min(SECONDS_BETWEEN_LOOKS_FOR_SERVICES, end - start)), set[str]()
        asked = {one: Member(one, render(one, self._fleet_values(step))) for one in templates}
        slots = range(start // step, -(-end // step))
        answers = self._reader.unions.series(list(asked.values()), slots, step)
        for template, only in templates.items():
            setting = "services_query" if template == self._queries.services else "classes"
            named = _by_label(setting, "service", answers[asked[template]])
            found |= {name for name in named if name in only or not only}
        found -= set(self.settings.not_services)
        usable = {name for name in found if name.isprintable() and " " not in name}
        for name in sorted(found - usable):
            log.warning("left out the service %r: its name is not one word", name)
        return tuple(sorted(usable))

    def revisions(self, service: str, first: int, end: int, step_seconds: int) -> dict[str, Floats]:
        return self.revisions_of([service], first, end, step_seconds)[service]

    def _revision_queries(self, ask: Ask) -> list[Member]:
        """To try in turn."""
        templates = [*filter(None, [self._queries.revisions])]
        templates += [] if self.settings.revisions_query else self._classes.revisions(ask.service)
        values = self._plan(ask).values if templates else {}
        return [Member(template, render(template, values)) for template in templates]

    def revisions_of(
        self, services: Sequence[str], first: int, end: int, step_seconds: int
    ) -> dict[str, dict[str, Floats]]:
        asks = (Ask("whole_service", one, first, end, step_seconds) for one in services)
        left = {ask.service: self._revision_queries(ask) for ask in asks}
        found: dict[str, dict[str, Floats]] = {one: {} for one in services}
        while turn := {name: own.pop(0) for name, own in left.items() if own and not found[name]}:
            answers = self._reader.unions.series([*turn.values()], range(first, end), step_seconds)
            for name, member in turn.items():
                is_own = member.template == self._queries.revisions
                setting = "revisions_query" if is_own else "classes"
                found[name] = _by_label(setting, "revision", answers[member])
        return found

    @property
    def steps_per_request(self) -> int:
        return self.settings.chunk_points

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
                f"prometheus.dependencies_query: {shown(odd[0])} needs a caller and a callee"
            )
        calls = {Dependency(labels["caller"], labels["callee"]) for labels in map(dict, found)}
        return tuple(sorted(calls))

    def proposals(self, start: int, end: int, kind_of: KindOf) -> list[Proposal]:
        return Survey(self._api, self.settings, start, end, kind_of).proposals()

    def ping(self) -> None:
        impatient = {"retries": 0, "timeout_seconds": PING_SECONDS}
        with closing(Api(self.settings.model_copy(update=impatient))) as api:
            api.result("query", {"query": "1"})

    def check(self) -> str:
        """Has the server evaluate every query for the last few steps, and names the empty ones."""
        scope, step = {"revision": "new", "stable_revision": "stable"}, self.settings.step_seconds
        end, name = self.settled_slot(time.time(), step), self._api.name
        for read in (self.whole_service, self.live, self.control):
            read("any", end - 1, end, step, scope)
        self.revisions("any", end - 1, end, step)
        self.dependencies((end - 1) * step, end * step)
        if not (self._service_queries() or self.settings.services):
            said = f"{name} accepts the queries of {', '.join(self.definitions)}"
            return f"{said}. To have their values checked, set prometheus.services"
        return recent_values(self, name)
